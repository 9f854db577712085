package config

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/hyperledger/fabric-protos-go-apiv2/common"
	"github.com/spf13/cobra"

	"github.com/rcanopus/rcanopus/chain/channelconfig"
	"github.com/rcanopus/rcanopus/cmd/rcanopus/internal/configfile"
	"github.com/rcanopus/rcanopus/internal/ordererconn"
)

const retryPause = 3 * time.Second

func submitCommand() *cobra.Command {
	var orderer remote
	var dryRun bool
	command := &cobra.Command{
		Use:   "submit UPDATE...",
		Short: "Submit a signed update, and wait until it is in force",
		Long: `Check an update against the orderer's config, add your signature and submit it.

Several files must be copies of one update; their signatures are merged. The
orderer refuses an update after which the nodes that run could not commit.
Submitting an update again does no harm.`,
		Args: cobra.MinimumNArgs(1),
		RunE: func(command *cobra.Command, paths []string) error {
			update, err := readUpdates(paths)
			if err != nil {
				return err
			}
			return orderer.with(command.Context(), func(ctx context.Context, conn *ordererconn.Conn) error {
				return persist(ctx, command.ErrOrStderr(), func() error { return submit(ctx, conn, update, dryRun, command.OutOrStdout()) })
			})
		},
	}
	orderer.addFlags(command)
	command.Flags().BoolVar(&dryRun, "dry-run", false, "check the update and its signatures, and do not send it")
	return command
}

// persist repeats an attempt while the orderer is unavailable, as it is during a change of leader.
func persist(ctx context.Context, notices io.Writer, attempt func() error) error {
	for {
		err := attempt()
		refusal, refused := errors.AsType[*ordererconn.Refusal](err)
		if !refused || refusal.Status != common.Status_SERVICE_UNAVAILABLE {
			return err
		}
		fmt.Fprintf(notices, "Trying again in %v: %v\n", retryPause, refusal)
		select {
		case <-ctx.Done():
			return err
		case <-time.After(retryPause):
		}
	}
}

func submit(ctx context.Context, conn *ordererconn.Conn, update *configfile.Update, dryRun bool, out io.Writer) error {
	fetched, err := conn.ConfigBlock(ctx, update.Channel)
	if err != nil {
		return err
	}
	block, err := configfile.OpenBlock(fetched)
	if err != nil {
		return fmt.Errorf("the orderer's config block: %w; ask another orderer", err)
	}
	if len(update.ConfigUpdate) > 0 && bytes.Equal(block.Cause(), update.ConfigUpdate) {
		_, err := fmt.Fprintf(out, "The update is already in force, since block %d.\n", block.Number)
		return err
	}
	current, err := channelconfig.New(block.Channel, block.Config)
	if err != nil {
		return err
	}
	if err := sign(current, update, conn.Signer); err != nil {
		return err
	}
	switch unmet, err := review(out, current, update); {
	case err != nil:
		return err
	case len(unmet) > 0:
		return fmt.Errorf(`the update's signatures, yours included, do not meet %.300q; have more admins run "rcanopus config sign"`, unmet)
	case dryRun:
		_, err := fmt.Fprintln(out, "Nothing was sent.")
		return err
	}
	if err := conn.Update(ctx, update.Channel, update.ConfigUpdateEnvelope); err != nil {
		if refusal, ok := errors.AsType[*ordererconn.Refusal](err); ok && refusal.Status != common.Status_SERVICE_UNAVAILABLE {
			return err
		}
		return fmt.Errorf("%w; the update may yet commit, so submit it again to find out", err)
	}
	outcome := "The update is in force."
	if !current.HasOrdererCapability(channelconfig.RCanopusCapability) {
		outcome = "The orderer has queued the update. Submit it again to see that it is in force."
	}
	_, err = fmt.Fprintln(out, outcome)
	return err
}
