// Package resume is the resume command: an operator's word that nodes which have lost their logs may go on.
package resume

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/rcanopus/rcanopus/internal/configname"
	"github.com/rcanopus/rcanopus/internal/ordererconn"
)

type options struct {
	channel string
	timeout time.Duration
	tls     ordererconn.Options
}

// osnadminFlags has the names under which osnadmin takes the same files.
var osnadminFlags = map[string]pflag.NormalizedName{"ca-file": "tls-ca", "client-cert": "tls-cert", "client-key": "tls-key"}

// Command returns "resume".
func Command() *cobra.Command {
	var o options
	command := &cobra.Command{
		Use:   "resume --channel NAME HOST:PORT...",
		Short: "Let nodes that lost their logs go on without the members that they wait for",
		Long: `Tell orderers, at their admin ports, to go on without the members that they wait for.

A node that has lost its log, or was restored from a backup, cannot know where the chain ends.
So it waits, and its /healthz says for whom. If you can, start those members instead.

THIS CAN FORK THE CHAIN. If a silent member, or any peer, has a longer ledger than the nodes that
go on, they will sign other blocks under numbers that are taken, and nothing can mend that.
First compare the heights of all ledgers, the peers' too, and restore from the longest.
Transactions that were acknowledged, and held only in the lost logs, are never committed.

It prints what each node waited for. It fails if a node could not be asked, or if none waited.`,
		Example:           `  rcanopus resume --channel trade eu1:9443 us1:9443 --tls-ca ca.crt --tls-cert client.crt --tls-key client.key`,
		Args:              cobra.MinimumNArgs(1),
		ValidArgsFunction: cobra.NoFileCompletions,
		RunE: func(command *cobra.Command, addresses []string) error {
			return o.run(command.Context(), addresses, command.OutOrStdout())
		},
	}
	flags := command.Flags()
	flags.StringVar(&o.channel, "channel", "", "the channel's `name` (required)")
	flags.DurationVar(&o.timeout, "timeout", 10*time.Second, "how long to wait for an orderer")
	flags.StringVar(&o.tls.TLSCA, "tls-ca", "", "use TLS, and trust the CAs in this PEM `file`; also --ca-file")
	flags.StringVar(&o.tls.TLSCert, "tls-cert", "", "PEM `file` with a certificate from a CA in Admin.TLS.ClientRootCAs; also --client-cert")
	flags.StringVar(&o.tls.TLSKey, "tls-key", "", "PEM `file` with that certificate's key; also --client-key")
	flags.StringVar(&o.tls.TLSName, "tls-name", "", "the `name` in the orderers' certificates, if it is not their host")
	flags.SetNormalizeFunc(func(_ *pflag.FlagSet, name string) pflag.NormalizedName {
		return cmp.Or(osnadminFlags[name], pflag.NormalizedName(name))
	})
	cobra.CheckErr(command.MarkFlagRequired("channel"))
	return command
}

func (o options) run(ctx context.Context, addresses []string, out io.Writer) error {
	if err := configname.CheckChannel(o.channel); err != nil {
		return err
	}
	if o.timeout <= 0 {
		return fmt.Errorf("cannot wait for %v; give a --timeout such as 10s", o.timeout)
	}
	for _, address := range addresses {
		if err := ordererconn.CheckHTTPAddress(address); err != nil {
			return err
		}
	}
	client, scheme, err := o.tls.HTTPClient(o.timeout)
	if err != nil {
		return err
	}
	defer client.CloseIdleConnections()
	var failures []error
	resumed := false
	for _, address := range addresses {
		switch said, err := ask(ctx, client, scheme+"://"+address, o.channel); {
		case err != nil:
			failures = append(failures, fmt.Errorf("%s: %w", address, err))
		case said.Error != "":
			fmt.Fprintf(out, "%s is unchanged: %s\n", address, ordererconn.Plain(said.Error))
		default:
			resumed = true
			fmt.Fprintf(out, "%s goes on. It waited for: %s\n", address, ordererconn.Plain(said.Awaited))
		}
	}
	if len(failures) == 0 && !resumed {
		return errors.New(`none of these nodes waited for an operator's word; "rcanopus status" shows what a stalled channel lacks`)
	}
	return errors.Join(failures...)
}
