package migrate

import (
	"bytes"
	"context"
	"fmt"

	"github.com/rcanopus/rcanopus/chain"
	"github.com/rcanopus/rcanopus/internal/datadir"
)

// Sign adds a stock consenter's signature to the switch block in a file. The
// consenter's address may be empty if it follows from the signer.
func (n Node) Sign(ctx context.Context, path string, signer chain.Signer, address string) error {
	file, err := n.readBlockFile(path)
	if err != nil {
		return err
	}
	release, err := n.holdStopped()
	if err != nil {
		return err
	}
	defer release()
	im, err := n.openImport()
	if err != nil {
		return err
	}
	defer im.close()
	if err := im.catchUp(ctx); err != nil {
		return err
	}
	s, err := im.follow(file)
	if err != nil {
		return err
	}
	self, err := s.consenterOf(signer, address)
	if err != nil {
		return err
	}
	if err := n.checkNoOtherSigned(file); err != nil {
		return err
	}
	if err := s.vouch(self, signer); err != nil {
		return err
	}
	if err := n.describe(s); err != nil {
		return err
	}
	if n.DryRun {
		n.sayDry("this node can sign as consenter %s.", self.address)
		return nil
	}
	// The note is durable before the signature leaves this process.
	if err := n.Data.WriteNote(n.Channel, datadir.Signed, idOf(s.header)); err != nil {
		return err
	}
	if err := s.write(n.Data.Disk, path); err != nil {
		return err
	}
	n.say("Signed %q as consenter %s. Keep this stock orderer stopped.", path, self.address)
	if missing := s.unsigned(); len(missing) > 0 {
		n.say("Next: \"migrate sign\" on %q.", missing)
	} else {
		n.say("Every consenter has signed. Next: \"migrate switch\" on every node of the topology.")
	}
	return im.close()
}

func (n Node) checkNoOtherSigned(file blockFile) error {
	signed, err := n.Data.ReadNote(n.Channel, datadir.Signed)
	if id := idOf(file.Header); signed != nil && signed.Number == id.Number && !bytes.Equal(signed.Hash, id.Hash) {
		return fmt.Errorf("this node has signed another switch block %d, of hash %x, and two could fork the channel; go on with that one, "+
			"or start the stock orderers, run \"migrate cancel\", and begin again", signed.Number, signed.Hash)
	}
	return err
}
