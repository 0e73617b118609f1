package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/netip"
	"strings"

	"github.com/spf13/cobra"
	"golang.org/x/net/http/httpguts"

	"shunt/config/model"
	"shunt/config/settings"
	"shunt/daemon/admin"
	"shunt/internal/inspect"
)

// questionFlags describe the traffic that "shunt explain" follows.
type questionFlags struct {
	method, namespace, account, workload, source, address, sni string
	headers                                                    []string
	labels                                                     map[string]string
	udp, gateway                                               bool
}

func newExplain() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "explain [flags] URL|HOST:PORT",
		Short: "Say where a request would go, and why",
		Long: `Follow a request or a connection through the rules, and send nothing. It shows the
service, whether the kernel or the proxy decides, why each earlier rule misses, the
rule that wins, and what that does. The schemes are http, https, tls, tcp and udp.

It asks the running daemon. With --config it reads files, and needs no root.`,
		Example: `  shunt explain -H 'x-canary: yes' http://reviews/api
  shunt explain --config rules/ --namespace shop --label app=cart db:5432
  shunt explain --gateway https://shop.example.com:8443/`,
		Args: func(_ *cobra.Command, args []string) error {
			if len(args) != 1 {
				return errors.New("name one URL or HOST:PORT")
			}
			return nil
		},
		ValidArgsFunction: cobra.NoFileCompletions,
	}
	var f questionFlags
	flags := cmd.Flags()
	flags.StringVarP(&f.method, "method", "X", "", "the request's `method` (default GET)")
	flags.StringArrayVarP(&f.headers, "header", "H", nil, "a header `line`, as \"Name: value\"; repeatable")
	flags.StringVarP(&f.namespace, "namespace", "n", "default", "the caller's `namespace`")
	flags.VarP(settings.Labels(&f.labels), "label", "l", "a label of the caller; repeatable")
	flags.StringVar(&f.account, "service-account", "", "the `name` of the caller's service account (default: default)")
	flags.StringVarP(&f.workload, "workload", "w", "", "take the caller from the daemon's workload of this `name`")
	flags.StringVar(&f.source, "source", "", "the caller's `address`, with or without a port")
	flags.StringVar(&f.address, "address", "", "the IP `address` that the host resolves to (default: the service's)")
	flags.StringVar(&f.sni, "sni", "", "the TLS server `name` (default: the host, for https and tls)")
	flags.BoolVar(&f.udp, "udp", false, "follow a datagram, as udp:// does")
	flags.BoolVar(&f.gateway, "gateway", false, "arrive at the port of a Gateway or a listener, not from a workload")
	out := withOutput(cmd, "the destinations")
	s := withSubject(cmd)
	for _, other := range []string{"namespace", "label", "service-account", "config", "gateway"} {
		cmd.MarkFlagsMutuallyExclusive("workload", other)
	}
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		q, err := f.question(args[0])
		if err != nil {
			return usageError(err)
		}
		var notes []string
		if f.workload != "" {
			if notes, err = askAs(cmd.Context(), &q, s.RunDir, f.workload); err != nil {
				return err
			}
		}
		answer, err := report(s, admin.With(admin.ExplainPath, q), func(view inspect.View) inspect.Answer { return view.Explain(q) })
		if err != nil {
			return err
		}
		if answer.Notes = append(notes, answer.Notes...); out.isText() {
			printAnswer(out.sheet(), &answer)
			return nil
		}
		var names []string
		for _, d := range answer.Destinations {
			names = append(names, "endpoint/"+d.Name)
		}
		return printData(out, answer, names...)
	}
	return cmd
}

func (f *questionFlags) question(target string) (inspect.Question, error) {
	q, err := inspect.ParseTarget(target)
	if err != nil {
		return q, err
	}
	q.Method, q.Gateway, q.Caller = f.method, f.gateway, model.Caller{Namespace: f.namespace, Labels: f.labels, ServiceAccount: f.account}
	isRequest := f.method != "" || len(f.headers) > 0
	switch {
	case f.namespace == "":
		return q, errors.New("--namespace must not be empty")
	case f.method != "" && !httpguts.ValidHeaderFieldName(f.method):
		return q, fmt.Errorf("--method %q is not an HTTP method", f.method)
	case f.udp:
		if q.Scheme = cmp.Or(q.Scheme, "udp"); q.Scheme != "udp" {
			return q, errors.New("--udp takes HOST:PORT, not a URL")
		}
	case f.sni != "" && isRequest:
		q.Scheme = cmp.Or(q.Scheme, "https")
	case f.sni != "":
		q.Scheme = cmp.Or(q.Scheme, "tls")
	case isRequest:
		q.Scheme = cmp.Or(q.Scheme, "http")
	}
	if isRequest && !strings.HasPrefix(q.Scheme, "http") {
		return q, errors.New("--method and --header need an http or https URL")
	}
	if f.sni != "" {
		if q.SNI = strings.ToLower(f.sni); q.Scheme != "https" && q.Scheme != "tls" {
			return q, errors.New("--sni needs an https or tls URL")
		}
	}
	for _, line := range f.headers {
		if err := q.AddHeader(line); err != nil {
			return q, fmt.Errorf("--header %q: %w", line, err)
		}
	}
	return q, f.addAddresses(&q)
}

func (f *questionFlags) addAddresses(q *inspect.Question) (err error) {
	if f.address != "" {
		if q.Address, err = netip.ParseAddr(f.address); err != nil {
			return fmt.Errorf("--address %q is not an IP address", f.address)
		}
	}
	if source, err := netip.ParseAddrPort(f.source); err == nil {
		q.Sources, q.SourcePort = []netip.Addr{source.Addr()}, source.Port()
	} else if addr, err := netip.ParseAddr(f.source); err == nil {
		q.Sources = []netip.Addr{addr}
	} else if f.source != "" {
		return fmt.Errorf("--source %q is not an IP address, with or without a port", f.source)
	}
	return nil
}

// askAs gives a question the identity of one of the daemon's workloads, and returns what the answer should note of that.
func askAs(ctx context.Context, q *inspect.Question, runDir, name string) (notes []string, err error) {
	workloads, err := ask[[]admin.Workload](ctx, runDir, admin.WorkloadsPath)
	if err == nil {
		workloads, err = admin.FindWorkload(workloads, name)
	}
	if err != nil {
		return nil, err
	}
	first := workloads[0]
	if first.Idle != "" {
		notes = []string{"no process has this identity now, since " + first.Title() + " " + first.Skipped}
	} else if first.Skipped != "" {
		return nil, fmt.Errorf("%s is not steered, so its traffic goes where it was dialled: %s", name, first.Skipped)
	}
	q.Caller, q.Sources = first.Caller, append(q.Sources, first.Addresses...)
	for _, w := range workloads {
		if w.Skipped == "" {
			q.Cgroups = append(q.Cgroups, w.CgroupID)
		}
	}
	return notes, nil
}
