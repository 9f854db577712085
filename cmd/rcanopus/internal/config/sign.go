package config

import (
	"bytes"
	"fmt"
	"io"
	"strings"
	"time"

	mspproto "github.com/hyperledger/fabric-protos-go-apiv2/msp"
	"github.com/spf13/cobra"
	"google.golang.org/protobuf/proto"

	"github.com/rcanopus/rcanopus/chain/channelconfig"
	"github.com/rcanopus/rcanopus/cmd/rcanopus/internal/configfile"
	"github.com/rcanopus/rcanopus/cmd/rcanopus/internal/report"
	"github.com/rcanopus/rcanopus/internal/ordererconn"
	"github.com/rcanopus/rcanopus/msp"
)

func signCommand() *cobra.Command {
	var admin ordererconn.Identity
	var block string
	command := &cobra.Command{
		Use:   "sign UPDATE --block FILE --msp-id ID --msp DIR",
		Short: "Add an admin's signature to an update's file, offline",
		Long: `Show what an update changes, and add your signature to its file.

Pass the file from admin to admin, or give each a copy: "submit" merges copies.
To look before you sign, run "rcanopus config show --block FILE UPDATE".`,
		Args: cobra.ExactArgs(1),
		RunE: func(command *cobra.Command, paths []string) error {
			return signFile(command.OutOrStdout(), paths[0], block, admin)
		},
	}
	admin.AddFlags(command.Flags())
	command.Flags().StringVar(&block, "block", "", blockUsage+" (required)")
	return require(command, "block", "msp-id", "msp")
}

func signFile(out io.Writer, path, block string, admin ordererconn.Identity) error {
	current, err := readConfig(block)
	if err != nil {
		return err
	}
	update, err := configfile.ReadUpdate(path)
	if err != nil {
		return err
	}
	signer, err := admin.Signer()
	if err != nil {
		return err
	}
	if err := sign(current, update, signer); err != nil {
		return err
	}
	if _, err := review(out, current, update); err != nil {
		return err
	}
	signed, err := update.SignedEnvelope(signer)
	if err != nil {
		return err
	}
	return writeUpdate(out, path, signed, true)
}

// sign refuses a signer who is no member of the channel.
func sign(current *channelconfig.Config, update *configfile.Update, signer *msp.Signer) error {
	if err := current.ValidateIdentity(signer.Serialize()); err != nil {
		return fmt.Errorf("your signature would not count in channel %s: %w; check --msp-id and --msp", current.ChannelID(), err)
	}
	return update.Sign(signer)
}

// readUpdates merges the signatures of copies of one update.
func readUpdates(paths []string) (*configfile.Update, error) {
	merged, err := configfile.ReadUpdate(paths[0])
	if err != nil {
		return nil, err
	}
	known := map[string]bool{}
	for _, signature := range merged.Signatures {
		known[string(signature.Signature)] = true
	}
	for _, path := range paths[1:] {
		update, err := configfile.ReadUpdate(path)
		if err != nil {
			return nil, err
		}
		if !bytes.Equal(update.ConfigUpdate, merged.ConfigUpdate) {
			return nil, fmt.Errorf("%q and %q hold different updates; prepare the update once, and have every admin sign a copy of that file", paths[0], path)
		}
		for _, signature := range update.Signatures {
			if !known[string(signature.Signature)] {
				merged.Signatures, known[string(signature.Signature)] = append(merged.Signatures, signature), true
			}
		}
	}
	return merged, nil
}

// review checks an update as far as can be done offline, prints its effect and
// its signatures, and returns the policies that those do not meet yet.
func review(out io.Writer, current *channelconfig.Config, update *configfile.Update) (unmet []string, err error) {
	if update.Channel != current.ChannelID() {
		return nil, fmt.Errorf("the update is for channel %.300q and the config block for %s; fetch that channel's config", update.Channel, current.ChannelID())
	}
	next, err := current.Preview(update.ConfigUpdate)
	if err != nil {
		return nil, err
	}
	if unmet, err = current.UnmetPolicies(update.ConfigUpdateEnvelope); err != nil {
		return nil, err
	}
	if err := report.Update(out, current, next, time.Now()); err != nil {
		return nil, err
	}
	fmt.Fprintf(out, "\nSigned by: %s.\n", signers(update))
	if len(unmet) == 0 {
		fmt.Fprintln(out, "The signatures are enough.")
	} else {
		fmt.Fprintf(out, "Still needed: signatures that meet %.300q.\n", unmet)
	}
	return unmet, nil
}

func signers(update *configfile.Update) string {
	var names []string
	for _, signature := range update.Signatures {
		var identity mspproto.SerializedIdentity
		if proto.Unmarshal(configfile.CreatorOf(signature), &identity) == nil {
			names = append(names, fmt.Sprintf("%.300q", identity.Mspid))
		}
	}
	if len(names) == 0 {
		return "nobody"
	}
	return strings.Join(names, ", ")
}
