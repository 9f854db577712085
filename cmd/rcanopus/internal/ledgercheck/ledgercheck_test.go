package ledgercheck

import (
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/hyperledger/fabric-protos-go-apiv2/common"
	"google.golang.org/protobuf/proto"

	"github.com/rcanopus/rcanopus/chain"
	"github.com/rcanopus/rcanopus/internal/chaintest"
	"github.com/rcanopus/rcanopus/internal/datadir"
	"github.com/rcanopus/rcanopus/internal/fabrictest"
	"github.com/rcanopus/rcanopus/internal/ledger"
	"github.com/rcanopus/rcanopus/internal/msptest"
	"github.com/rcanopus/rcanopus/internal/vfs"
)

// history has three transactions in block 1, a change of signers in block 2, and one transaction in block 3.
func history(t *testing.T) *chaintest.Chain {
	c := chaintest.New(t, "2x4x1")
	c.Add(c.Transactions(3)...)
	c.RemoveFirstGroup()
	c.Add(c.Transactions(1)...)
	return c
}

func TestEachKindOfForgeryIsFoundAtItsBlock(t *testing.T) {
	c := history(t)
	// recut is a block in the place of an existing one.
	recut := func(number int, lastConfig uint64, signers int, envelopes ...[]byte) *common.Block {
		forger := *c
		forger.Blocks, forger.LastConfig, forger.Signers = c.Blocks[:number], lastConfig, c.Nodes[:signers]
		return forger.Cut(envelopes...)
	}
	changed := func(number int, change func(*common.Block)) *common.Block {
		block := proto.CloneOf(c.Blocks[number])
		change(block)
		return block
	}
	for _, test := range []struct {
		place  int
		block  *common.Block
		reason string
	}{
		{1, c.Blocks[1], ""},
		{1, nil, "at block 1: block 0 stands in its place"},
		{1, c.Blocks[2], "at block 1: block 2 stands in its place"},
		{1, changed(1, func(b *common.Block) { b.Data.Data[0][9]++ }), "at block 1: the transactions of block 1 do not match the data hash"},
		// Fabric's data hash does not see where one envelope ends.
		{1, changed(1, func(b *common.Block) { b.Data.Data = [][]byte{slices.Concat(b.Data.Data...)} }), "do not match the Merkle root"},
		{1, recut(1, 0, 1, c.Blocks[1].Data.Data...), "at block 1: block 1 does not meet policy"},
		{1, recut(1, 0, 2, c.Transactions(1)...), "at block 2: it names the previous hash"},
		{2, recut(2, 0, 1, c.Blocks[2].Data.Data...), "at block 2: config block 2 does not follow from config block 0"},
		{3, recut(3, 2, 2, c.Blocks[3].Data.Data...), "at block 3: block 3 does not meet policy"},
		{3, recut(3, 0, 2, c.Blocks[3].Data.Data...), "the config in force there is that of block 2"},
	} {
		blocks := slices.Clone(c.Blocks)
		blocks[test.place] = test.block
		var checked check
		var err error
		for i := 0; i < len(blocks) && err == nil; i++ {
			err = checked.visit(blocks[i])
		}
		msptest.WantError(t, err, test.reason)
	}
}

func TestFolderIsVerified(t *testing.T) {
	c := history(t)
	t.Chdir(t.TempDir())
	dir := datadir.Dir{Location: "data"}.Ledger("demo")
	stored, err := ledger.Create(vfs.OS, dir, c.Blocks[0], ledger.Options{})
	fabrictest.Must(t, err)
	defer stored.Close()
	fabrictest.Must(t, stored.Append(c.Blocks[1:]...))
	c.Reconfigure(fabrictest.SetBatchTimeout("2s"))
	for name, content := range map[string][]byte{"0": c.Encoded(0), "1": c.Encoded(1), "2": c.Encoded(2), "4": c.Encoded(4), "alien": chaintest.New(t, "1x1x1").Encoded(0)} {
		fabrictest.Must(t, os.WriteFile(name, content, 0o600))
	}
	run := func(line string) (string, error) {
		var out strings.Builder
		command := verifyCommand()
		command.SilenceErrors, command.SilenceUsage = true, true
		command.SetOut(&out)
		command.SetArgs(append([]string{}, strings.Fields(line)...))
		err := command.ExecuteContext(t.Context())
		return out.String(), err
	}

	for line, trusted := range map[string]string{"--dir data --block 0": "0", "--dir data --block 2": "2", "--dir data --channel demo": "null", "--dir " + dir: "null"} {
		text, err := run(line + " --json")
		want := fmt.Sprintf(`{"channel":"demo","height":4,"transactions":4,"config_blocks":[0,2],"genesis_hash":"%x","head_hash":"%x","trusted_block":%s}`+"\n",
			chain.HeaderHash(c.Blocks[0].Header), chain.HeaderHash(c.Blocks[3].Header), trusted)
		if err != nil || text != want || !json.Valid([]byte(text)) {
			t.Errorf("%s: got %s and %v, want %s", line, text, err, want)
		}
	}
	if text, err := run("--dir " + dir); err != nil || !strings.Contains(text, "block 0 was taken as it came") {
		t.Errorf("got %s and %v", text, err)
	}
	for line, reason := range map[string]string{
		"":                                     "either --dir or --orderer",
		"--dir data --orderer 127.0.0.1:1":     "either --dir or --orderer",
		"--orderer 127.0.0.1:1":                "give --block or --channel",
		"--dir data":                           "name one of its channels",
		"--dir data --channel ../ledgers/demo": "name one of its channels",
		"--dir data --channel other":           "there is no ledger in",
		"--dir missing":                        "there is no ledger in",
		"--dir " + dir + " --channel other":    `it is of channel "demo", not "other"`,
		"--dir data --block 1":                 "block 1 is not a config block",
		"--dir data --block 4":                 "has 4 blocks, and so lacks block 4",
		"--dir data --block alien":             "the ledger is of another network",
	} {
		_, err := run(line)
		msptest.WantError(t, err, reason)
	}

	files, err := filepath.Glob(filepath.Join(dir, "*.blocks"))
	fabrictest.Must(t, err)
	content, err := os.ReadFile(files[0])
	fabrictest.Must(t, err)
	content[len(content)-100]++
	fabrictest.Must(t, os.WriteFile(files[0], content, 0o600))
	_, err = run("--dir data --block 0")
	msptest.WantError(t, err, "block 3 does not match its checksum")
}
