package channels

import (
	"errors"
	"fmt"
	"io/fs"
	"slices"

	"github.com/hyperledger/fabric-protos-go-apiv2/common"
	"google.golang.org/protobuf/proto"

	"github.com/rcanopus/rcanopus/chain"
	"github.com/rcanopus/rcanopus/chain/channelconfig"
	"github.com/rcanopus/rcanopus/internal/ledger"
)

// The errors of joins and removals that are not the fault of the request's content.
var (
	ErrExists   = errors.New("channel already exists")
	ErrNotFound = errors.New("channel does not exist")
	ErrRemoving = errors.New("channel pending removal")
	ErrInternal = errors.New("the orderer failed")

	errStopping = fmt.Errorf("%w: it is shutting down", chain.ErrUnavailable)
)

// Join stores and starts the channel of a marshalled genesis block.
func (r *Registry) Join(rawBlock []byte) (*Channel, error) {
	block, config, err := readJoinBlock(rawBlock)
	if err != nil {
		return nil, err
	}
	name := config.ChannelID()
	r.mutex.RLock()
	removing := r.removing[name]
	r.mutex.RUnlock()
	if removing {
		return nil, ErrRemoving
	}
	r.change.Lock()
	defer r.change.Unlock()
	if err := r.checkJoin(block, config); err != nil {
		return nil, err
	}
	var blocks *ledger.Ledger
	if err = r.store.writeIntent(name, joinIntent, rawBlock); err == nil {
		blocks, err = ledger.Create(r.store.disk, r.store.ledgerDir(name), block, ledgerOptions(name))
	}
	if err != nil {
		err = errors.Join(err, r.store.clearIntents(name), r.store.removeDurably(r.store.ledgerDir(name)))
		return nil, fmt.Errorf("%w to store the channel: %w", ErrInternal, err)
	}
	if err := r.store.clearIntents(name); err != nil {
		logger.Warnf("Channel %s is joined, but the record of the join stays until the next start: %v", name, err)
	}
	channel := r.start(name, blocks)
	if channel.Status != Active {
		return nil, fmt.Errorf("%w to start the channel, which stays stored: %w; mend that and restart, or remove the channel", ErrInternal, channel.Chain.WaitReady())
	}
	return channel, nil
}

func readJoinBlock(raw []byte) (*common.Block, *channelconfig.Config, error) {
	block := &common.Block{}
	if proto.Unmarshal(raw, block) != nil {
		return nil, nil, errors.New("the file is not a marshalled block; send the channel's genesis block as it was made")
	}
	if err := chain.CheckBlock(block); err != nil {
		return nil, nil, err
	}
	config, err := channelconfig.FromBlock(block)
	return block, config, err
}

func (r *Registry) checkJoin(block *common.Block, config *channelconfig.Config) error {
	name := config.ChannelID()
	stock, err := r.store.channelsIn(r.store.stockDir())
	stored, storedErr := r.store.channelsIn(r.store.ledgerDir(""))
	switch err = errors.Join(err, storedErr); {
	case r.halted:
		return errStopping
	case r.Get(name) != nil:
		return ErrExists
	case err != nil:
		return fmt.Errorf("%w to read its data folder: %w", ErrInternal, err)
	case slices.Contains(stored, name):
		return fmt.Errorf("%w: %q appeared after the start; restart to open it", ErrExists, r.store.ledgerDir(name))
	case slices.Contains(stock, name):
		return fmt.Errorf("%q holds a stock orderer's ledger of channel %q, and a join from block 0 would start a second history; "+
			"if this is another channel of that name, set another FileLedger.Location", r.store.stockDir(), name)
	case block.Header.Number != 0:
		return fmt.Errorf("joining from a later block (number %d) is not supported; send the channel's genesis block", block.Header.Number)
	case config.Proto().GetChannelGroup().GetGroups()["Application"] == nil:
		return errors.New("the config has no Application group, so no peer could use the channel; add one")
	}
	if err := r.options.Consenter.CheckConfig(nil, config); err != nil {
		return err
	}
	if !r.options.Consenter.IsMember(config) {
		return errors.New("the channel's config does not list this node, and joining as a follower is not supported; " +
			"check General.LocalMSPDir and LocalMSPID, or send the block to a node that it lists")
	}
	return r.checkIdentity(config)
}

// checkIdentity catches a right key under a wrong MSP ID, such as the default one.
func (r *Registry) checkIdentity(config *channelconfig.Config) error {
	if err := config.ValidateIdentity(r.options.Signer.Serialize()); err != nil {
		return fmt.Errorf("the channel does not accept this node's identity: %w; check General.LocalMSPID and LocalMSPDir", err)
	}
	return nil
}

// Remove halts a channel and deletes all that is stored of it.
func (r *Registry) Remove(name string) error {
	r.mutex.Lock()
	removing := r.removing[name]
	r.removing[name] = true
	r.mutex.Unlock()
	if removing {
		return ErrRemoving
	}
	defer func() {
		r.mutex.Lock()
		defer r.mutex.Unlock()
		delete(r.removing, name)
	}()

	r.change.Lock()
	defer r.change.Unlock()
	channel := r.Get(name)
	switch {
	case r.halted:
		return errStopping
	case channel == nil:
		return ErrNotFound
	}
	if err := r.store.writeIntent(name, removeIntent, nil); err != nil {
		return fmt.Errorf("%w to record the removal: %w", ErrInternal, errors.Join(err, r.store.clearIntents(name)))
	}
	r.withdraw(name)
	if err := channel.close(); err != nil {
		logger.Warnf("Closing the ledger of channel %s: %v", name, err)
	}
	if err := r.erase(name); err != nil {
		err = fmt.Errorf("%w to delete the channel's files: %w; mend that and remove it again", ErrInternal, err)
		r.publishStopped(name, nil, Failed, err)
		return err
	}
	return nil
}

func (r *Registry) erase(name string) error {
	if err := r.options.Consenter.RemoveChain(name); err != nil {
		return err
	}
	if err := r.store.removeDurably(r.store.ledgerDir(name)); err != nil {
		return err
	}
	if err := r.store.clearIntents(name); err != nil {
		return err
	}
	logger.Infof("Removed channel %s", name)
	return nil
}

// finish completes the join or removal that a crash interrupted.
func (r *Registry) finish(name string) error {
	_, removing, err := r.store.readIntent(name, removeIntent)
	if err != nil {
		return err
	}
	if removing {
		return r.erase(name)
	}
	rawBlock, joining, err := r.store.readIntent(name, joinIntent)
	if joining {
		err = r.ensureLedger(name, rawBlock)
	}
	if err != nil {
		return err
	}
	return r.store.clearIntents(name)
}

func (r *Registry) ensureLedger(name string, rawBlock []byte) error {
	block, _, err := readJoinBlock(rawBlock)
	if err != nil {
		return err
	}
	blocks, err := ledger.Open(r.store.disk, r.store.ledgerDir(name), ledgerOptions(name))
	if errors.Is(err, fs.ErrNotExist) {
		blocks, err = ledger.Create(r.store.disk, r.store.ledgerDir(name), block, ledgerOptions(name))
	}
	if err != nil {
		return err
	}
	return blocks.Close()
}
