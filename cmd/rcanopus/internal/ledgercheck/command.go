// Package ledgercheck holds the command that verifies a whole ledger.
package ledgercheck

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"time"

	"github.com/hyperledger/fabric-protos-go-apiv2/common"
	"github.com/spf13/cobra"

	"github.com/rcanopus/rcanopus/cmd/rcanopus/internal/configfile"
	"github.com/rcanopus/rcanopus/internal/datadir"
	"github.com/rcanopus/rcanopus/internal/ledger"
	"github.com/rcanopus/rcanopus/internal/ordererconn"
	"github.com/rcanopus/rcanopus/internal/vfs"
)

// Command returns "rcanopus ledger".
func Command() *cobra.Command {
	command := &cobra.Command{
		Use:   "ledger",
		Short: "Verify a ledger, on disk or at a running orderer",
		Args:  cobra.NoArgs,
		RunE:  func(command *cobra.Command, _ []string) error { return command.Help() },
	}
	command.AddCommand(verifyCommand())
	return command
}

type options struct {
	ordererconn.Options
	dir, channel, block string
	timeout             time.Duration
	json                bool
}

func verifyCommand() *cobra.Command {
	var o options
	command := &cobra.Command{
		Use:   "verify (--dir FOLDER | --orderer HOST:PORT) [--block FILE]",
		Short: "Check a ledger's hash chain, signatures and config history",
		Long: `Check a ledger's hash chain, data hashes and Merkle roots, each block's signatures
under the config before it, and that each config follows from the one before.
It changes no file. Blocks before --block are checked by their hashes alone.

Blocks that are missing from the end do not show: compare the height and the head
with those of another orderer.`,
		Example: `  rcanopus ledger verify --dir net/nodes/bg1-sl1-n1/data --block net/demo.block
  rcanopus ledger verify --orderer 127.0.0.1:7050 --block net/demo.block --tls-ca ... --msp-id ... --msp ...`,
		Args: func(_ *cobra.Command, args []string) error {
			if len(args) > 0 || (o.dir == "") == (o.Address == "") {
				return errors.New("name the ledger with either --dir or --orderer, and no other argument")
			}
			return nil
		},
		RunE: func(command *cobra.Command, _ []string) error {
			return o.verify(command.Context(), command.OutOrStdout())
		},
	}
	flags := command.Flags()
	o.AddFlags(flags)
	flags.Lookup("orderer").Usage = "the `HOST:PORT` of a running orderer; the --msp and --tls flags are only for this"
	flags.StringVar(&o.dir, "dir", "", "an orderer's FileLedger.Location, or the `folder` of one channel's block files")
	flags.StringVar(&o.channel, "channel", "", "the channel's `name` (default: that of --block)")
	flags.StringVar(&o.block, "block", "", "the `file` of a config block that you trust (default: the ledger's own block 0)")
	flags.DurationVar(&o.timeout, "timeout", time.Minute, "how long the orderer may be silent")
	flags.BoolVar(&o.json, "json", false, "print the result as JSON")
	return command
}

func (o options) verify(ctx context.Context, out io.Writer) error {
	c := &check{summary: summary{Channel: o.channel}}
	if o.block != "" {
		encoded, err := configfile.Read(o.block)
		if err != nil {
			return err
		}
		if err := c.trust(encoded); err != nil {
			return fmt.Errorf("%q: %w", o.block, err)
		}
		c.TrustedBlock = &c.trusted.Number
	}
	walk := o.walkOrderer
	if o.dir != "" {
		walk = o.walkFolder
	}
	if err := walk(ctx, c.Channel, c.visit); err != nil {
		return err
	}
	if err := c.finish(); err != nil {
		return err
	}
	if o.json {
		return json.NewEncoder(out).Encode(c.summary)
	}
	trusted := "none: block 0 was taken as it came, so compare its hash or give --block"
	if c.TrustedBlock != nil {
		trusted = fmt.Sprint(*c.TrustedBlock)
	}
	_, err := fmt.Fprintf(out, "The ledger of channel %s holds.\n  blocks         %d\n  transactions   %d\n  config blocks  %v\n  genesis hash   %s\n  head hash      %s\n  trusted block  %s\n",
		c.Channel, c.Height, c.Transactions, c.ConfigBlocks, c.GenesisHash, c.HeadHash, trusted)
	return err
}

func (o options) walkOrderer(ctx context.Context, channel string, visit func(*common.Block) error) error {
	switch {
	case channel == "":
		return errors.New("no channel is named; give --block or --channel")
	case o.timeout <= 0:
		return fmt.Errorf("cannot wait for %v; give a --timeout such as 1m", o.timeout)
	}
	conn, err := o.Dial()
	if err != nil {
		return err
	}
	defer conn.Close()
	return conn.Walk(ctx, channel, o.timeout, visit)
}

func (o options) walkFolder(ctx context.Context, channel string, visit func(*common.Block) error) error {
	dir, data := o.dir, datadir.Dir{Disk: vfs.OS, Location: o.dir}
	if _, err := os.Stat(data.Root()); err == nil {
		if !filepath.IsLocal(channel) {
			return fmt.Errorf("%q is an orderer's whole data folder; name one of its channels with --block or --channel", o.dir)
		}
		dir = data.Ledger(channel)
	}
	err := ledger.Walk(vfs.OS, dir, func(block *common.Block) error {
		if ctx.Err() != nil {
			return context.Cause(ctx)
		}
		return visit(block)
	})
	if errors.Is(err, fs.ErrNotExist) {
		return fmt.Errorf("there is no ledger in %q; check the channel's name, and give the orderer's FileLedger.Location as --dir", dir)
	}
	return err
}
