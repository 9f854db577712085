// Package overview is the status command: it asks orderers, and prints what their answers add up to.
package overview

import (
	"context"
	"encoding/json"
	"fmt"
	"io"
	"os"
	"time"

	"github.com/spf13/cobra"

	"github.com/rcanopus/rcanopus/internal/status"
)

// Unwell ends the command when a report has been printed, and is not healthy. It is the exit code.
type Unwell int

const (
	exitDegraded Unwell = 3
	exitStalled  Unwell = 4
)

func (u Unwell) Error() string { return fmt.Sprintf("the network is not healthy (code %d)", int(u)) }

const clearScreen = "\x1b[H\x1b[2J"

type options struct {
	targets
	watch, json bool
	interval    time.Duration
}

// Command returns "status".
func Command() *cobra.Command {
	var o options
	command := &cobra.Command{
		Use:   "status [HOST:PORT]...",
		Short: "Show a network's nodes, health and margins",
		Long: `Ask orderers at their operations ports, and show each channel's groups, superleaves and nodes.

One orderer is enough. It knows its own group well and the others in part, so name
more to see more. What none of them knows is shown as unknown, or as a question mark.

Exit codes: 0 healthy; 3 degraded: it orders, but something is down, impaired, excluded or about to expire;
4 stalled: no orderer that answered can order; 1 no status could be had; 2 wrong usage.`,
		Example: `  rcanopus status --network net --watch
  rcanopus status 127.0.0.1:8443 --json
  rcanopus status eu1:8443 us1:8443 --channel trade --tls-ca ca.crt --tls-cert client.crt --tls-key client.key`,
		ValidArgsFunction: cobra.NoFileCompletions,
		RunE: func(command *cobra.Command, addresses []string) error {
			return o.run(command.Context(), addresses, command.OutOrStdout())
		},
	}
	flags := command.Flags()
	flags.StringVar(&o.network, "network", "", "ask every node of the devnet or Compose project in this `folder`")
	flags.StringVar(&o.channel, "channel", "", "show only the channel of this `name`")
	flags.BoolVar(&o.watch, "watch", false, "ask again and again, until interrupted; the exit code is that of the last answer")
	flags.BoolVar(&o.json, "json", false, "print JSON, one line for each report")
	flags.DurationVar(&o.interval, "interval", 2*time.Second, "the pause of --watch")
	flags.DurationVar(&o.timeout, "timeout", 5*time.Second, "how long to wait for an orderer")
	flags.StringVar(&o.tls.TLSCA, "tls-ca", "", "use TLS, and trust the CAs in this PEM `file`")
	flags.StringVar(&o.tls.TLSCert, "tls-cert", "", "PEM `file` with a certificate from a CA in Operations.TLS.ClientRootCAs")
	flags.StringVar(&o.tls.TLSKey, "tls-key", "", "PEM `file` with that certificate's key")
	flags.StringVar(&o.tls.TLSName, "tls-name", "", "the `name` in the orderers' certificates, if it is not their host")
	return command
}

func (o options) run(ctx context.Context, addresses []string, out io.Writer) error {
	if o.interval <= 0 || o.timeout <= 0 {
		return fmt.Errorf("cannot wait for %v; give an --interval and a --timeout such as 2s", min(o.interval, o.timeout))
	}
	asker, err := o.newAsker(addresses)
	if err != nil {
		return err
	}
	defer asker.client.CloseIdleConnections()
	verdict := errInterrupted
	for {
		report, err := asker.ask(ctx)
		switch {
		case ctx.Err() != nil:
			return verdict
		case err != nil && !o.watch:
			return err
		}
		if err := o.print(out, report, err); err != nil {
			return fmt.Errorf("cannot print the status: %w", err)
		}
		if verdict = err; err == nil {
			verdict = map[status.Health]error{status.Degraded: exitDegraded, status.Stalled: exitStalled}[report.Health]
		}
		if !o.watch {
			return verdict
		}
		select {
		case <-ctx.Done():
			return verdict
		case <-time.After(o.interval):
		}
	}
}

// print shows a report or, while watching, why there is none.
func (o options) print(out io.Writer, report status.Report, failure error) error {
	if o.json {
		return json.NewEncoder(out).Encode(report)
	}
	var text string
	if failure == nil {
		text = render(report)
	} else {
		text = failure.Error() + "\n"
	}
	if o.watch {
		text = report.Time.Format(time.DateTime) + "\n" + text + "\n"
		if isTerminal(out) {
			text = clearScreen + text
		}
	}
	_, err := io.WriteString(out, text)
	return err
}

func isTerminal(out io.Writer) bool {
	file, ok := out.(*os.File)
	if !ok {
		return false
	}
	info, err := file.Stat()
	return err == nil && info.Mode()&os.ModeCharDevice != 0
}
