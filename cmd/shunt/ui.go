package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/url"
	"os/signal"
	"strings"
	"syscall"

	"github.com/spf13/cobra"

	"shunt/cmd/shunt/internal/style"
	"shunt/cmd/shunt/internal/ui"
	"shunt/daemon/admin"
	"shunt/internal/inspect"
)

func newUI() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "ui",
		Short: "Serve a live page of this node's traffic",
		Long: `Serve one read-only page: a graph from callers through rules to destinations, each
service's rules and endpoints, problems, live flows, and a form for "explain".

It listens only on loopback, and prints a URL with a random token. From another
machine, forward the port with ssh or kubectl; the local port may differ.`,
		Example: `  sudo shunt ui
  kubectl -n shunt-system exec -it POD -- /shunt ui
  kubectl -n shunt-system port-forward POD 15080`,
		Args: cobra.NoArgs,
	}
	listen := withPagePort(cmd)
	s := withDaemon(cmd)
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		ctx, stop := signal.NotifyContext(cmd.Context(), syscall.SIGINT, syscall.SIGTERM, syscall.SIGHUP)
		defer stop()
		// A daemon that is away later is for the page to report. One that is away now is more likely a wrong folder or user.
		if _, err := ask[admin.Status](ctx, s.RunDir, admin.StatusPath); err != nil {
			return err
		}
		server, err := listen()
		if err != nil {
			return err
		}
		fmt.Fprintln(cmd.OutOrStdout(), server.URL())
		fmt.Fprintln(cmd.ErrOrStderr(), style.For(cmd.ErrOrStderr()).Dim("Open that in a browser. Whoever has it can see this node's rules and traffic. Ctrl-C stops."))
		return server.Serve(ctx, s.RunDir)
	}
	return cmd
}

// withPagePort gives a command the flag --port, and returns a function that opens it.
func withPagePort(cmd *cobra.Command) (listen func() (*ui.Server, error)) {
	port := cmd.Flags().Uint16("port", ui.UsualPort, "the page's `port` on 127.0.0.1; 0 takes a free one, as does the default if it is in use")
	return func() (*ui.Server, error) {
		server, err := ui.Listen(*port, !cmd.Flags().Changed("port"), explainForm)
		if err != nil {
			return nil, fmt.Errorf("%w; choose another --port", err)
		}
		return server, nil
	}
}

// explainForm is "shunt explain", with the page's fields for its flags.
func explainForm(ctx context.Context, runDir string, form url.Values) (answer inspect.Answer, err error) {
	field := func(name string) string { return strings.TrimSpace(form.Get(name)) }
	f := questionFlags{
		method: field("method"), namespace: cmp.Or(field("namespace"), "default"), account: field("account"), workload: field("workload"),
		source: field("source"), address: field("address"), sni: field("sni"), gateway: form.Has("gateway"),
	}
	if f.workload != "" && (f.gateway || field("namespace")+field("labels")+f.account != "") {
		return answer, errors.New("a workload has its own namespace, labels and account, and arrives at no Gateway: give one or the other")
	}
	for line := range strings.Lines(field("headers")) {
		if line = strings.TrimSpace(line); line != "" {
			f.headers = append(f.headers, line)
		}
	}
	if f.labels, err = ui.ParseLabels(field("labels")); err != nil {
		return answer, err
	}
	q, err := f.question(field("target"))
	var notes []string
	if err == nil && f.workload != "" {
		notes, err = askAs(ctx, &q, runDir, f.workload)
	}
	if err != nil {
		return answer, err
	}
	answer, err = ask[inspect.Answer](ctx, runDir, admin.With(admin.ExplainPath, q))
	answer.Notes = append(notes, answer.Notes...)
	return answer, err
}
