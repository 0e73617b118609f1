package kube

import (
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	appsv1 "k8s.io/api/apps/v1"
	corev1 "k8s.io/api/core/v1"
	"sigs.k8s.io/yaml"

	"shunt/test/kube/internal/cluster"
)

// chartWithReleasedValues returns a copy of the chart that knows only the last release's values.
func chartWithReleasedValues(t *testing.T) string {
	dir := filepath.Join(t.TempDir(), "chart")
	must(t, os.CopyFS(dir, os.DirFS(chart)))
	values, err := os.ReadFile("testdata/released-values.yaml")
	must(t, err)
	must(t, os.WriteFile(filepath.Join(dir, "values.yaml"), values, 0o644))
	return dir
}

// rendered returns the chart's object of a kind, or nil.
func rendered[T any](t *testing.T, kind string, flags ...string) *T {
	t.Helper()
	for document := range strings.SplitSeq(helm(t, "template", append([]string{chart}, flags...)...), "\n---\n") {
		if strings.Contains(document, "\nkind: "+kind+"\n") {
			object := new(T)
			must(t, yaml.Unmarshal([]byte(document), object))
			return object
		}
	}
	return nil
}

func TestChartDefaultsHoldWithReleasedValues(t *testing.T) {
	t.Parallel()
	for _, flags := range [][]string{nil, {"--set=uninstall=true"}, {"--kube-version=v1.33.1-gke.100", "--api-versions=security.openshift.io/v1"}} {
		want := helm(t, "template", append(flags, chart)...)
		if got := helm(t, "template", append(flags, chartWithReleasedValues(t))...); got != want {
			t.Errorf("with %v: got\n%s\nwant\n%s", flags, got, want)
		}
	}
}

func TestChartUpdateStrategy(t *testing.T) {
	t.Parallel()
	for value, want := range map[string]string{
		"type=RollingUpdate": "1 0", "rollingUpdate.maxSurge=10%": "10% 0", "rollingUpdate.maxSurge=0": "0 1",
		"rollingUpdate.maxUnavailable=3": "0 3", "rollingUpdate.maxUnavailable=0": "1 0", "type=OnDelete": "OnDelete",
	} {
		strategy := rendered[appsv1.DaemonSet](t, "DaemonSet", "--set=updateStrategy."+value).Spec.UpdateStrategy
		got := string(strategy.Type)
		if rolling := strategy.RollingUpdate; rolling != nil {
			got = rolling.MaxSurge.String() + " " + rolling.MaxUnavailable.String()
		}
		must(t, unless(got == want, "%s: got %s, want %s", value, got, want))
	}
}

func TestChartEnvironment(t *testing.T) {
	t.Parallel()
	for values, want := range map[string]string{"services=all": "5m", "lease=0": "0", "lease=90s": "90s", "env[0].name=SHUNT_LEASE,env[0].value=1h": "1h"} {
		env := rendered[appsv1.DaemonSet](t, "DaemonSet", "--set="+values).Spec.Template.Spec.Containers[0].Env
		env = slices.DeleteFunc(env, func(v corev1.EnvVar) bool { return v.Name != "SHUNT_LEASE" })
		must(t, unless(len(env) == 1 && env[0].Value == want, "%s: got %v, want %s", values, env, want))
	}
}

func TestChartRefusesWrongValues(t *testing.T) {
	t.Parallel()
	for values, want := range map[string]string{
		"lease=5": "such as 5m", "lease=5s": "at least 10s", "env[0].value=x": "name", "gke.resourceQuota=yes": "resourceQuota",
		"updateStrategy.maxSurge=2": "maxSurge", "updateStrategy.rollingUpdate.maxSurge=1,updateStrategy.rollingUpdate.maxUnavailable=1": "only one of",
	} {
		_, err := cluster.Helm("template", chart, "--set="+values)
		must(t, unless(err != nil && strings.Contains(err.Error(), want), "%s: got %v, want %q", values, err, want))
	}
}

func TestChartOnGKE(t *testing.T) {
	t.Parallel()
	const gke = "--kube-version=v1.33.1-gke.100"
	for flags, want := range map[string]bool{
		gke: true, "--set=gke.resourceQuota=true": true, "--kube-version=v1.33.1": false,
		gke + " --set=gke.resourceQuota=false": false, gke + " --set=priorityClassName=high": false, gke + " --namespace=kube-system": false,
	} {
		quota := rendered[corev1.ResourceQuota](t, "ResourceQuota", strings.Fields(flags)...)
		must(t, unless((quota != nil) == want, "%s: the quota is %v", flags, quota))
	}
	begin(t)
	kubectl(t, "apply", "--dry-run=server", "--validate=strict", "-f", checkout+"/deploy/kubernetes/gke.yaml")
}

// OpenShift does not run here, so its constraints are held to what the pod asks for.
func TestChartOnOpenShift(t *testing.T) {
	t.Parallel()
	type constraints struct {
		Users, Volumes                                           []string
		AllowedCapabilities                                      []corev1.Capability
		AllowHostNetwork, AllowHostPID, AllowHostDirVolumePlugin bool
		AllowPrivilegedContainer                                 bool
	}
	const kind = "SecurityContextConstraints"
	must(t, unless(rendered[constraints](t, kind) == nil, "another cluster gets them too"))
	scc := rendered[constraints](t, kind, "--api-versions=security.openshift.io/v1")
	pod := rendered[appsv1.DaemonSet](t, "DaemonSet", "--set=certSecret=operator").Spec.Template.Spec
	security := pod.Containers[0].SecurityContext
	must(t, unless(slices.Equal(scc.Users, []string{"system:serviceaccount:" + releaseNamespace + ":" + pod.ServiceAccountName}) &&
		slices.Equal(scc.AllowedCapabilities, security.Capabilities.Add) && scc.AllowHostNetwork == pod.HostNetwork && scc.AllowHostPID == pod.HostPID &&
		scc.AllowPrivilegedContainer == (security.Privileged != nil), "%+v does not fit %v", scc, pod))
	for _, v := range pod.Volumes {
		allowed := v.HostPath != nil && scc.AllowHostDirVolumePlugin && slices.Contains(scc.Volumes, "hostPath") || v.Secret != nil && slices.Contains(scc.Volumes, "secret")
		must(t, unless(allowed, "the volume %s is not allowed", v.Name))
	}
}

func TestChartIdentity(t *testing.T) {
	t.Parallel()
	if text := helm(t, "template", chart); strings.Contains(text, "signer") || strings.Contains(text, "identity") {
		t.Errorf("with identity off, the chart gives\n%s", text)
	}
	const on = "--set=identity.enabled=true"
	if got, want := helm(t, "template", on, chartWithReleasedValues(t)), helm(t, "template", on, chart); got != want {
		t.Errorf("with the released values: got\n%s\nwant\n%s", got, want)
	}
	for values, want := range map[string]string{
		"gateway.namespaces={*}": "the CA's key", "gateway.namespaces={" + releaseNamespace + "}": "the CA's key", "certSecret=shunt-ca": "every node",
		"identity.trustDomain=Upper": "trustDomain", "identity.lifetime=1d": "lifetime", "identity.lifetime=0h": "lifetime", "identity.enable=true": "enable",
	} {
		if _, err := cluster.Helm("template", "shunt", chart, "-n", releaseNamespace, on, "--set="+values); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want %q", values, err, want)
		}
	}
}
