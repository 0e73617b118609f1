package main

import (
	"errors"
	"os/signal"
	"syscall"

	"github.com/spf13/cobra"

	"shunt/config/settings"
	"shunt/daemon"
)

func newSigner() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "signer [flags]",
		Short: "Sign the certificates of a cluster's workloads",
		Long: `Sign for each node's daemon the identities of that node's pods, and no others, with
a CA in a Secret. The chart runs this with identity.enabled=true.`,
		Example: "  shunt signer --namespace shunt-system --create-ca",
		Args:    cobra.NoArgs,
	}
	var opts daemon.SignerOptions
	var logging settings.Settings
	flags := cmd.Flags()
	flags.StringVarP(&opts.Namespace, "namespace", "n", "", "`namespace` of the daemons, the Secret and the ConfigMap")
	flags.StringVar(&opts.DaemonAccount, "daemon-account", "shunt", "the daemons' service `account`, the only one that may ask")
	flags.StringVar(&opts.Secret, "ca-secret", "shunt-ca", "`name` of the Secret with the CA")
	flags.BoolVar(&opts.CreateCA, "create-ca", false, "make a CA if that Secret does not exist")
	flags.StringVar(&opts.Roots, "roots", "shunt-roots", "`name` of the ConfigMap in which to publish the roots")
	flags.Var(settings.TrustDomain(&opts.TrustDomain), "trust-domain", "the first part of each identity")
	flags.Var(settings.Lifetime(&opts.Lifetime), "lifetime", "life of the certificates")
	flags.StringVar(&opts.Address, "listen", ":8443", "`address` to serve on")
	flags.StringVar(&opts.Kubeconfig, "kubeconfig", "", "kubeconfig `file` (default: the pod's service account, else $KUBECONFIG)")
	flags.Var(settings.Choice(func(word string) { logging.LogLevel = word }, "info", "debug", "warn", "error"), "log-level", "the least that is logged")
	flags.Var(settings.Choice(func(word string) { logging.LogJSON = word == "json" }, "text", "json"), "log-format", "format of the log")
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		if opts.Namespace == "" {
			return usageError(errors.New("name the daemons' --namespace"))
		}
		ctx, stop := signal.NotifyContext(cmd.Context(), syscall.SIGTERM, syscall.SIGINT)
		defer stop()
		opts.Log = newLogger(cmd.ErrOrStderr(), &logging)
		return daemon.RunSigner(ctx, opts)
	}
	return cmd
}
