package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/signal"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/spf13/cobra"
	"golang.org/x/term"

	"shunt/cmd/shunt/internal/style"
	"shunt/daemon/admin"
	"shunt/internal/inspect"
)

// meter samples the daemon's counters, and keeps a window of them.
type meter struct {
	runDir, service, namespace string
	interval, window           time.Duration
	samples                    []inspect.Sample
}

func newTop() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "top [flags] [SERVICE]",
		Short: "Show live rates, errors, latency and splits",
		Long: `Show the traffic of each rule and destination: its rate, errors and latency, and its
share of the rule's traffic as a bar, with a mark at the share that the rule asks for.
A rule with no traffic in the window shows its figures since counting began.

On a terminal it runs until q is pressed. Otherwise, and with --once or -o, it
measures for one interval and prints the result.`,
		Example: "  shunt top reviews\n  shunt top --interval 10s -o json",
		Args:    cobra.MaximumNArgs(1), ValidArgsFunction: cobra.NoFileCompletions,
	}
	var m meter
	cmd.Flags().DurationVar(&m.interval, "interval", time.Second, "time between samples")
	cmd.Flags().DurationVar(&m.window, "window", 10*time.Second, "time that the live figures cover")
	once := cmd.Flags().Bool("once", false, "print one table, even on a terminal")
	out := withOutput(cmd, "the services with traffic")
	namespace := withNamespace(cmd, "only the services of this `namespace`")
	s := withDaemon(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if m.runDir, m.service = s.RunDir, strings.Join(args, ""); m.interval < 100*time.Millisecond || m.window <= 0 {
			return usageError(errors.New("--interval must be at least 100ms, and --window above 0"))
		}
		if m.namespace = namespace(); m.namespace != "" {
			status, err := ask[admin.Status](cmd.Context(), s.RunDir, admin.StatusPath)
			if err = cmp.Or(err, knowsNamespaces(&status)); err != nil {
				return err
			}
		}
		if err := m.sample(cmd.Context()); err != nil {
			return err
		}
		w := cmd.OutOrStdout()
		if screen := style.Terminal(w); screen != nil && !*once && out.format == asText {
			return m.show(cmd.Context(), screen, cmd.InOrStdin())
		}
		time.Sleep(m.interval)
		if err := m.sample(cmd.Context()); err != nil {
			return err
		}
		if out.isText() {
			return printLines(w, rateLines(style.For(w), m.rates(), out.tableColumns()))
		}
		var names []string
		for _, r := range m.rates() {
			names = append(names, "service/"+r.Service)
		}
		return printData(out, m.rates(), names...)
	}
	return cmd
}

func (m *meter) sample(ctx context.Context) error {
	next, err := ask[inspect.Sample](ctx, m.runDir, admin.CountersPath)
	if err != nil {
		return err
	}
	next.Counters = slices.DeleteFunc(next.Counters, func(c inspect.Counter) bool {
		return !strings.Contains(c.Service, m.service) || m.namespace != "" && c.Namespace != m.namespace
	})
	for len(m.samples) > 1 && next.Time.Sub(m.samples[0].Time) > m.window+m.interval/2 {
		m.samples = m.samples[1:]
	}
	m.samples = append(m.samples, next)
	return nil
}

func (m *meter) rates() []inspect.Rate { return m.samples[len(m.samples)-1].Since(m.samples[0]) }

// show takes the screen until a key or a signal says to stop. It rides out a restart of the daemon.
func (m *meter) show(ctx context.Context, screen *os.File, keys io.Reader) error {
	ctx, stop := signal.NotifyContext(ctx, syscall.SIGINT, syscall.SIGTERM, syscall.SIGHUP)
	defer stop()
	if keyboard, ok := keys.(*os.File); ok {
		if saved, err := term.MakeRaw(int(keyboard.Fd())); err == nil {
			defer func() { _ = term.Restore(int(keyboard.Fd()), saved) }()
			go awaitQuit(keyboard, stop)
		}
	}
	// The other screen, with no cursor and no wrapping.
	fmt.Fprint(screen, "\x1b[?1049h\x1b[?25l\x1b[?7l")
	defer fmt.Fprint(screen, "\x1b[?7h\x1b[?25h\x1b[?1049l")
	resized, ticker := make(chan os.Signal, 1), time.NewTicker(m.interval)
	signal.Notify(resized, syscall.SIGWINCH)
	defer signal.Stop(resized)
	defer ticker.Stop()
	for trouble := error(nil); ; {
		if err := m.draw(screen, trouble); err != nil {
			return err
		}
		select {
		case <-ctx.Done():
			return nil
		case <-resized:
		case <-ticker.C:
			trouble = m.sample(ctx)
		}
	}
}

func awaitQuit(keyboard io.Reader, quit func()) {
	const ctrlC, ctrlD = "\x03", "\x04"
	defer quit()
	for typed := make([]byte, 64); ; {
		if n, err := keyboard.Read(typed); err != nil || strings.ContainsAny(string(typed[:n]), "qQ"+ctrlC+ctrlD) {
			return
		}
	}
}

func (m *meter) draw(screen *os.File, trouble error) error {
	columns, rows, err := term.GetSize(int(screen.Fd()))
	if err != nil || rows == 0 {
		columns, rows = style.UsualColumns, 24
	}
	paint, last := style.For(screen), m.samples[len(m.samples)-1]
	note := paint.Dim(fmt.Sprintf("last %v   █ observed  ┃ configured   q quits", last.Time.Sub(m.samples[0].Time).Round(time.Second)))
	if trouble != nil {
		note = paint.Bad(style.Safe(trouble.Error()))
	}
	lines := style.Wrap(paint.Bold("shunt top")+"  "+last.Time.Local().Format(time.TimeOnly)+"  "+note, columns)
	lines = slices.Concat(lines, []string{""}, rateLines(paint, m.rates(), columns))
	if len(lines) > rows {
		lines = append(lines[:rows-1], paint.Dim(fmt.Sprintf("%d more lines: name a service to narrow them", len(lines)-rows+1)))
	}
	// Each line is erased before it is written, and the last takes all below it.
	lines[len(lines)-1] = "\x1b[J" + lines[len(lines)-1]
	_, err = fmt.Fprint(screen, "\x1b[H\x1b[2K", strings.Join(lines, "\r\n\x1b[2K"))
	return err
}
