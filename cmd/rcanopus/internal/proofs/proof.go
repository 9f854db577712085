package proofs

import (
	"context"
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"fmt"
	"io"

	"github.com/spf13/cobra"

	"github.com/rcanopus/rcanopus/chain"
	"github.com/rcanopus/rcanopus/client"
	"github.com/rcanopus/rcanopus/cmd/rcanopus/internal/configfile"
)

// ProofCommand returns "rcanopus proof".
func ProofCommand() *cobra.Command {
	command := &cobra.Command{
		Use:   "proof",
		Short: "Fetch the proof that a transaction is committed, or verify one offline",
		Example: `  rcanopus proof fetch TXID --block demo.block --msp-id Org1MSP --msp user/msp --output tx.proof
  rcanopus proof verify tx.proof --block demo.block --tx-id TXID`,
		Args: cobra.NoArgs,
		RunE: func(command *cobra.Command, _ []string) error { return command.Help() },
	}
	command.AddCommand(fetchCommand(), verifyCommand())
	return command
}

func fetchCommand() *cobra.Command {
	var orderers remote
	var wait bool
	command := &cobra.Command{
		Use:   "fetch TXID --block FILE",
		Short: "Fetch a transaction's proof from the orderers, and verify it",
		Args:  cobra.ExactArgs(1),
		RunE: func(command *cobra.Command, args []string) error {
			return orderers.prove(command, func(ctx context.Context, c *client.Client) (*client.Commit, error) {
				if wait {
					return c.AwaitProof(ctx, args[0])
				}
				return c.Proof(ctx, args[0])
			})
		},
	}
	orderers.addFlags(command)
	command.Flags().BoolVar(&wait, "wait", false, "wait for the transaction, up to --timeout")
	return command
}

func verifyCommand() *cobra.Command {
	var trusted trust
	var txID string
	command := &cobra.Command{
		Use:   "verify PROOF --block FILE",
		Short: "Verify a proof with nothing but a trusted config block",
		Args:  cobra.ExactArgs(1),
		RunE: func(command *cobra.Command, args []string) error {
			verifier, err := trusted.verifier()
			if err != nil {
				return err
			}
			encoded, err := configfile.Read(args[0])
			if err != nil {
				return err
			}
			commit, err := verifier.VerifyProof(encoded)
			if err == nil && command.Flags().Changed("tx-id") {
				err = checkID(commit, txID)
			}
			if err != nil {
				return fmt.Errorf("%q: %w", args[0], err)
			}
			return trusted.print(command.OutOrStdout(), verifier.Channel(), commit)
		},
	}
	trusted.addFlags(command)
	command.Flags().StringVar(&txID, "tx-id", "", "fail unless the proof is of the transaction with this `ID`")
	return command
}

func checkID(commit *client.Commit, wanted string) error {
	id, err := chain.ParseTxID(wanted)
	if err == nil && id.String() != commit.TxID {
		return fmt.Errorf("the proof is of transaction %q, not of %s", commit.TxID, id)
	}
	return err
}

// proven is what --json prints.
type proven struct {
	Channel    string `json:"channel"`
	TxID       string `json:"tx_id"`
	DataSHA256 string `json:"data_sha256"`
	Block      uint64 `json:"block"`
	BlockHash  string `json:"block_hash"`
	Cycle      uint64 `json:"cycle"`
}

func (t *trust) print(out io.Writer, channel string, commit *client.Commit) error {
	sum := sha256.Sum256(commit.Data)
	p := proven{channel, commit.TxID, hex.EncodeToString(sum[:]), commit.BlockNumber, hex.EncodeToString(commit.BlockHash), commit.Cycle}
	if t.json {
		return json.NewEncoder(out).Encode(p)
	}
	_, err := fmt.Fprintf(out, "The proof holds: the transaction is in block %d of channel %s.\n  TxID          %s\n  data SHA-256  %s\n  block hash    %s\n  cycle         %d\n",
		p.Block, p.Channel, p.TxID, p.DataSHA256, p.BlockHash, p.Cycle)
	return err
}
