#!/usr/bin/env bash
# Runs inside a new cluster. Installs shunt as docs/kubernetes.md says, and the sample application.
set -euo pipefail

show() {
	echo "\$ $*"
	"$@" >/dev/null
}

cluster push dist/shunt.oci.tar registry.test/shunt:demo
show kubectl create namespace shunt-system
show kubectl label namespace shunt-system pod-security.kubernetes.io/enforce=privileged
show helm install shunt deploy/chart -n shunt-system --set image.repository=registry.test/shunt,image.tag=demo
show kubectl apply --server-side -f /run/cluster/tools/istio-crds.yaml
show kubectl wait --for condition=established crd --all --timeout 3m
show kubectl apply -f test/kube/demo/shop.yaml -f test/kube/demo/canary.yaml
show kubectl -n shunt-system rollout status daemonset/shunt --timeout 3m
show kubectl -n shop rollout status deployment --timeout 3m

# The rule is in force once the header alone decides.
for _ in $(seq 120); do
	answers=$(kubectl -n shop exec deploy/client -- sh -c 'for i in $(seq 20); do wget -qO- --header "x-canary: yes" web; done' 2>&1) || true
	[ "$(grep -c '^v2 ' <<<"$answers")" != 20 ] || exit 0
	sleep 1
done
cluster report
echo "The sample application is not steered. Its answers were: $answers" >&2
exit 1
