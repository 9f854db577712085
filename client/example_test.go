package client_test

import (
	"bytes"
	"fmt"
	"log"
	"os"

	"google.golang.org/protobuf/proto"

	"github.com/rcanopus/rcanopus/client"
	"github.com/rcanopus/rcanopus/client/clientpb"
)

func read(path string) []byte {
	content, err := os.ReadFile(path)
	if err != nil {
		log.Fatal(err)
	}
	return content
}

// The proof is one that "rcanopus submit --data hello --output hello.proof" wrote.
// The program in examples/submit gets one from a running network.
func ExampleVerifier_VerifyProof() {
	verifier, err := client.NewVerifier(read("testdata/demo.block"))
	if err != nil {
		log.Fatal(err)
	}
	proof := read("testdata/hello.proof")
	commit, err := verifier.VerifyProof(proof)
	if err != nil {
		log.Fatal(err)
	}
	fmt.Printf("%q is in block %d of channel %s\n", commit.Data, commit.BlockNumber, verifier.Channel())

	_, err = verifier.VerifyProof(bytes.Replace(proof, []byte("hello"), []byte("hullo"), 1))
	fmt.Println(err)
	// Output:
	// "hello" is in block 1 of channel demo
	// the proof does not hold: the envelope and its Merkle branch do not lead to the root of block 1
}

func ExampleVerifier_VerifyCertificate() {
	verifier, err := client.NewVerifier(read("testdata/demo.block"))
	if err != nil {
		log.Fatal(err)
	}
	var certificate clientpb.QuorumCertificate
	if err := proto.Unmarshal(read("testdata/quorum.certificate"), &certificate); err != nil {
		log.Fatal(err)
	}
	membership, err := verifier.VerifyCertificate(&certificate)
	if err != nil {
		log.Fatal(err)
	}
	for _, group := range membership.Groups {
		fmt.Printf("epoch %d: group %s decides with %d of %d superleaves\n", membership.Epoch, group.Name, group.Quorum, len(group.Superleaves))
	}
	// Output: epoch 0: group bg1 decides with 3 of 4 superleaves
}
