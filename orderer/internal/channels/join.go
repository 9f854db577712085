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

// Join stores and starts the channel of a marshalled config block. After a
// later block than the first, the channel is onboarding until it has pulled the rest.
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
	if err = r.store.writeIntent(name, joinIntent, rawBlock); err == nil && block.Header.Number == 0 {
		blocks, err = ledger.Create(r.store.disk, r.store.ledgerDir(name), block, ledgerOptions(name))
	}
	if err != nil {
		err = errors.Join(err, r.store.clearIntents(name), r.store.removeDurably(r.store.ledgerDir(name)))
		return nil, fmt.Errorf("%w to store the channel: %w", ErrInternal, err)
	}
	if block.Header.Number > 0 {
		return r.onboard(block.Header, config), nil
	}
	if err := r.store.clearIntents(name); err != nil {
		logger.Warnf("Channel %s is joined, but the record of the join stays until the next start: %v", name, err)
	}
	l := r.newLife(name)
	r.adopt(l, name, blocks)
	channel := r.start(l, name)
	if channel.Status != Active {
		return nil, fmt.Errorf("%w to start the channel, which stays stored: %w; mend that and restart, or remove the channel", ErrInternal, channel.Chain.WaitReady())
	}
	return channel, nil
}

func readJoinBlock(raw []byte) (*common.Block, *channelconfig.Config, error) {
	block := &common.Block{}
	if proto.Unmarshal(raw, block) != nil {
		return nil, nil, errors.New("the file is not a marshalled block; send the channel's genesis block or a later config block, as it was made")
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
	case slices.Contains(stock, name) && block.Header.Number == 0:
		return fmt.Errorf("%q holds a stock orderer's ledger of channel %q, and a join from block 0 would start a second history; "+
			"join with the latest config block or, if this is another channel of that name, set another FileLedger.Location", r.store.stockDir(), name)
	case config.Proto().GetChannelGroup().GetGroups()["Application"] == nil:
		return errors.New("the config has no Application group, so no peer could use the channel; add one")
	}
	if err := r.options.Consenter.CheckConfig(config); err != nil {
		return err
	}
	if !r.options.Consenter.IsMember(config) {
		return nil // A later config may admit its organisation.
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
		return fmt.Errorf("%w to record the removal: %w", ErrInternal, errors.Join(err, r.store.dropIntent(name, removeIntent)))
	}
	channel.halt()
	r.withdraw(name)
	if err := channel.close(); err != nil {
		logger.Warnf("Closing the ledger of channel %s: %v", name, err)
	}
	if err := r.erase(name); err != nil {
		err = fmt.Errorf("%w to delete the channel's files: %w; mend that and remove it again", ErrInternal, err)
		r.publishFailed(r.newLife(name), name, err)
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

// finish completes the join or removal that a crash interrupted, or goes on onboarding.
func (r *Registry) finish(name string) error {
	_, removing, err := r.store.readIntent(name, removeIntent)
	if err != nil {
		return err
	}
	if removing {
		return r.erase(name)
	}
	rawBlock, joining, err := r.store.readIntent(name, joinIntent)
	if err != nil {
		return err
	}
	if joining {
		block, config, err := readJoinBlock(rawBlock)
		switch {
		case err != nil:
			return err
		case config.ChannelID() != name:
			return fmt.Errorf("its join block is of channel %q", config.ChannelID())
		case block.Header.Number > 0:
			r.onboard(block.Header, config)
			return nil
		}
		if err := r.ensureLedger(name, block); err != nil {
			return err
		}
	}
	return r.store.clearIntents(name)
}

func (r *Registry) ensureLedger(name string, block *common.Block) error {
	blocks, err := ledger.Open(r.store.disk, r.store.ledgerDir(name), ledgerOptions(name))
	if errors.Is(err, fs.ErrNotExist) {
		blocks, err = ledger.Create(r.store.disk, r.store.ledgerDir(name), block, ledgerOptions(name))
	}
	if err != nil {
		return err
	}
	return blocks.Close()
}
