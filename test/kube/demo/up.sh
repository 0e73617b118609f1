#!/usr/bin/env bash
# Usage: up.sh DIR CLUSTER-COMMAND...
# Starts the cluster of "make demo-kube", and puts into DIR what a user needs to drive it.
set -euo pipefail
dir=$1
shift
cluster=("$@")

"${cluster[@]}" down demo
mkdir -p "$dir"
for tool in kubectl helm; do
	printf '#!/usr/bin/env bash\nexec %s"$@"\n' "$(printf '%q ' "${cluster[@]}" enter demo $tool)" >"$dir/$tool"
	chmod +x "$dir/$tool"
done
cp test/kube/demo/canary.yaml "$dir/"
"${cluster[@]}" up demo test/kube/demo/install.sh

cat <<END

The cluster is up, with shunt on both nodes. A rule sends 10% of the requests for the Service "web" to its version v2.
Give this shell the cluster's kubectl and helm:

  export PATH="$dir:\$PATH"
  kubectl get pods -A -o wide

Send 100 requests, and then one that asks for the canary. An answer has the version, and the address that it saw.

  kubectl -n shop exec deploy/client -- sh -c 'for i in \$(seq 100); do wget -qO- web; done' | sort | uniq -c
  kubectl -n shop exec deploy/client -- wget -qO- --header 'x-canary: yes' web

Change the weights, and send the 100 again:

  sed -i 's/weight: [0-9]*/weight: 50/' "$dir/canary.yaml"
  kubectl apply -f "$dir/canary.yaml"

Ask a node's daemon who is steered, and where a request goes:

  kubectl -n shunt-system exec daemonset/shunt -- /shunt get workloads
  kubectl -n shunt-system exec daemonset/shunt -- /shunt get routes
  kubectl -n shunt-system exec daemonset/shunt -- /shunt explain http://web.shop.svc.cluster.local/

The cluster has no way out of this machine, so it cannot pull other images. Take it down with:

  make demo-kube-down
END
