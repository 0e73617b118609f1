package daemon

import (
	"context"
	"errors"
	"fmt"
	"os"
	"strings"

	"shunt/config/model"
	"shunt/daemon/internal/kubeconfig"
	"shunt/daemon/internal/tenure"
	"shunt/daemon/source"
	"shunt/daemon/source/consul"
	"shunt/daemon/source/files"
	"shunt/daemon/source/kubernetes"
	"shunt/daemon/workload/host"
	"shunt/daemon/workload/pods"
	"shunt/internal/cgroup"
)

// clusterSource is the name of the source that follows the API server.
const clusterSource = "kubernetes"

// ErrNoSource is a daemon that has been given no rules to follow.
var ErrNoSource = errors.New("name the rules to follow: --config PATH, --kubernetes or --consul-addr")

// findSources also sets up the providers that go with them.
func (d *daemon) findSources() (sources []source.Source, err error) {
	if err := d.findCgroupRoot(); err != nil {
		return nil, err
	}
	d.host = host.New(host.Options{CgroupRoot: d.CgroupRoot, Log: d.Log})
	d.providers = append(d.providers, d.host)
	if len(d.Config) > 0 {
		watched, err := files.New(d.Config, d.Log)
		if err != nil {
			return nil, err
		}
		sources = append(sources, watched)
	}
	if d.Kubernetes {
		if d.Rules.NodeName == "" {
			return nil, errors.New("--kubernetes needs --node-name, to know which pods are this node's")
		}
		var lease model.ObjectName
		lease.Namespace, lease.Name, _ = strings.Cut(d.StatusLease, "/")
		cluster, err := kubernetes.New(kubernetes.Options{
			Kubeconfig: d.Kubeconfig, NodeName: d.Rules.NodeName, SecretNamespaces: d.Rules.GatewayNamespaces, Logger: d.Log,
			Identity: d.Rules.Identity, WorkloadNames: d.IstioMetrics.On, StatusLease: lease, Rules: d.Rules,
		})
		if err != nil {
			return nil, err
		}
		cluster.Pods = pods.New(pods.Options{
			CgroupRoot: d.CgroupRoot, NRISocket: d.NRISocket, FetchNamespace: cluster.NamespaceLabels, Report: cluster.ReportPod, Logger: d.Log,
			Identity: d.Rules.Identity, Owners: d.IstioMetrics.On,
		})
		d.cluster = cluster
		sources, d.providers = append(sources, cluster), append(d.providers, cluster.Pods)
	}
	if c := &d.Consul; c.Address != "" {
		agent, err := consul.New(consul.Options{
			Address: c.Address, Token: os.Getenv("CONSUL_HTTP_TOKEN"), TokenFile: c.TokenFile, CAFile: c.CAFile, CertFile: c.CertFile, KeyFile: c.KeyFile,
			ServerName: c.ServerName, Datacenter: c.Datacenter, Partition: c.Partition, Namespaces: c.Namespaces, Node: c.Node, Logger: d.Log,
		})
		if err != nil {
			return nil, err
		}
		sources = append(sources, agent)
	}
	if len(sources) == 0 {
		return nil, ErrNoSource
	}
	return sources, nil
}

// watchTenure sets d.tenure if the daemon knows its pod.
func (d *daemon) watchTenure() (stop func(), err error) {
	if d.OwnPod == "" {
		return func() {}, nil
	}
	if !d.Kubernetes {
		return nil, errors.New("--own-pod needs --kubernetes")
	}
	config, err := kubeconfig.Load(d.Kubeconfig)
	if err != nil {
		return nil, err
	}
	namespace, pod, _ := strings.Cut(d.OwnPod, "/")
	if d.tenure, err = tenure.New(tenure.Options{Config: config, Namespace: namespace, Pod: pod, Node: d.Rules.NodeName, Log: d.Log}); err != nil {
		return nil, err
	}
	ctx, stop := context.WithCancel(context.Background())
	go d.tenure.Run(ctx)
	return stop, nil
}

func (d *daemon) findCgroupRoot() (err error) {
	if d.CgroupRoot = cgroup.Unified(d.CgroupRoot); d.CgroupRoot == "" {
		d.CgroupRoot, err = cgroup.Mount()
	}
	if err != nil {
		return err
	}
	if d.CgroupRoot, err = cgroup.Clean(d.CgroupRoot); err != nil {
		return fmt.Errorf("--cgroup-root: %w", err)
	}
	return nil
}
