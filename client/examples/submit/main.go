// Command submit orders a message on a running devnet, verifies the proof again
// as an auditor would, and shows the barrier and the membership:
//
//	rcanopus devnet --topology 3x4x1 --dir net &
//	go run ./client/examples/submit net hello
package main

import (
	"context"
	"encoding/json"
	"fmt"
	"log"
	"os"
	"path/filepath"
	"time"

	"github.com/rcanopus/rcanopus/client"
	"github.com/rcanopus/rcanopus/msp"
)

func main() {
	if len(os.Args) != 3 {
		log.Fatal("usage: submit DEVNET-FOLDER MESSAGE")
	}
	if err := run(os.Args[1], []byte(os.Args[2])); err != nil {
		log.Fatal(err)
	}
}

func run(dir string, message []byte) error {
	genesis, signer, err := load(dir)
	if err != nil {
		return err
	}
	verifier, err := client.NewVerifier(genesis)
	if err != nil {
		return err
	}
	orderers, err := client.New(verifier, signer, client.Options{})
	if err != nil {
		return err
	}
	defer orderers.Close()
	ctx, cancel := context.WithTimeout(context.Background(), time.Minute)
	defer cancel()

	envelope, err := orderers.NewEnvelope(message)
	if err != nil {
		return err
	}
	commit, err := orderers.Submit(ctx, envelope)
	if err != nil {
		return err
	}
	fmt.Printf("Transaction %s is in block %d.\n", commit.TxID, commit.BlockNumber)

	// An auditor needs the genesis block and the proof, and no network.
	auditor, err := client.NewVerifier(genesis)
	if err == nil {
		_, err = auditor.VerifyProof(commit.Proof())
	}
	if err != nil {
		return err
	}
	fmt.Printf("Its proof has %d bytes, and holds offline.\n", len(commit.Proof()))

	height, err := orderers.Barrier(ctx)
	if err != nil {
		return err
	}
	fmt.Printf("A read is up to date at a peer with %d blocks.\n", height)

	membership, _, err := orderers.Membership(ctx)
	if err != nil {
		return err
	}
	for _, group := range membership.Groups {
		fmt.Printf("Group %s has %d superleaves and a quorum of %d; active: %t.\n", group.Name, len(group.Superleaves), group.Quorum, group.Active)
	}
	return nil
}

// load reads the two things that an application needs: a config block to trust, and an identity.
func load(dir string) (genesis []byte, signer *msp.Signer, err error) {
	var network struct {
		Genesis string
		Client  struct {
			MSPID string `json:"msp_id"`
			MSP   string
		}
	}
	text, err := os.ReadFile(filepath.Join(dir, "network.json"))
	if err == nil {
		err = json.Unmarshal(text, &network)
	}
	if err != nil {
		return nil, nil, fmt.Errorf("no devnet is ready in %q: %w", dir, err)
	}
	if genesis, err = os.ReadFile(filepath.Join(dir, network.Genesis)); err != nil {
		return nil, nil, err
	}
	signer, err = msp.LoadSigner(filepath.Join(dir, network.Client.MSP), network.Client.MSPID)
	return genesis, signer, err
}
