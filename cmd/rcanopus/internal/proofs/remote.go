// Package proofs holds the commands that submit a transaction, and fetch and verify the proof of its commit.
package proofs

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"time"

	"github.com/spf13/cobra"

	"github.com/rcanopus/rcanopus/client"
	"github.com/rcanopus/rcanopus/cmd/rcanopus/internal/configfile"
	"github.com/rcanopus/rcanopus/internal/ordererconn"
)

// trust is the flags that all the commands share.
type trust struct {
	block string
	json  bool
}

func (t *trust) addFlags(command *cobra.Command) {
	command.Flags().StringVar(&t.block, "block", "", "the `file` of a config block that you trust, such as the genesis block (required)")
	command.Flags().BoolVar(&t.json, "json", false, "print the result as JSON")
	cobra.CheckErr(command.MarkFlagRequired("block"))
}

func (t *trust) verifier() (*client.Verifier, error) {
	encoded, err := configfile.Read(t.block)
	if err != nil {
		return nil, err
	}
	verifier, err := client.NewVerifier(encoded)
	if err != nil {
		return nil, fmt.Errorf("%q: %w", t.block, err)
	}
	return verifier, nil
}

// remote is the flags of a command that gets a proof from the orderers. Their addresses and TLS CAs are in the config.
type remote struct {
	trust
	ordererconn.Options
	patience, timeout time.Duration
	output            string
	force             bool
}

func (r *remote) addFlags(command *cobra.Command) {
	r.trust.addFlags(command)
	flags := command.Flags()
	r.Identity.AddFlags(flags)
	flags.StringVar(&r.Address, "orderer", "", "the name or `HOST:PORT`, as in the config, of the orderer to ask first (default: the nearest)")
	flags.StringVar(&r.TLSCert, "tls-cert", "", "PEM `file` with your TLS certificate, for mutual TLS")
	flags.StringVar(&r.TLSKey, "tls-key", "", "PEM `file` with that certificate's key")
	flags.BoolVar(&r.Plaintext, "plaintext", false, "connect without TLS")
	flags.DurationVar(&r.patience, "patience", 5*time.Second, "how long orderers may take before more are asked")
	flags.DurationVar(&r.timeout, "timeout", time.Minute, "how long to go on trying")
	flags.StringVar(&r.output, "output", "", "write the proof to this `file`")
	flags.BoolVar(&r.force, "force", false, "replace that file if it exists")
	cobra.CheckErr(errors.Join(command.MarkFlagRequired("msp-id"), command.MarkFlagRequired("msp")))
}

// prove prints and stores the commit that get finds.
func (r *remote) prove(command *cobra.Command, get func(context.Context, *client.Client) (*client.Commit, error)) error {
	verifier, err := r.verifier()
	if err != nil {
		return err
	}
	c, err := r.connect(verifier)
	if err != nil {
		return err
	}
	defer c.Close()
	ctx, cancel := context.WithTimeoutCause(command.Context(), r.timeout, fmt.Errorf("gave up after the --timeout of %v", r.timeout))
	defer cancel()
	commit, err := get(ctx, c)
	if err != nil {
		return err
	}
	if r.output != "" {
		if err := configfile.WriteBytes(r.output, commit.Proof(), r.force); err != nil {
			return fmt.Errorf("transaction %s is in block %d, but its proof was not stored: %w", commit.TxID, commit.BlockNumber, err)
		}
	}
	return r.print(command.OutOrStdout(), verifier.Channel(), commit)
}

// connect finds all that is wrong with the flags before anything is sent.
func (r *remote) connect(verifier *client.Verifier) (*client.Client, error) {
	switch {
	case r.timeout <= 0 || r.patience <= 0:
		return nil, errors.New("--timeout and --patience must be above zero; give times such as 1m and 5s")
	case r.Plaintext && r.TLSCert+r.TLSKey != "":
		return nil, errors.New("--plaintext contradicts the --tls flags; leave one or the other out")
	case r.output != "":
		if _, err := os.Stat(filepath.Dir(r.output)); err != nil {
			return nil, fmt.Errorf("cannot write %q: %w; make its folder, or choose another --output", r.output, errors.Unwrap(err))
		}
		if err := configfile.CheckWritable(r.output, r.force); err != nil {
			return nil, err
		}
	}
	signer, err := r.Signer()
	if err != nil {
		return nil, err
	}
	pair, err := r.TLSPair()
	if err != nil {
		return nil, err
	}
	return client.New(verifier, signer, client.Options{Nearest: r.Address, Patience: r.patience, Certificate: pair, Plaintext: r.Plaintext})
}
