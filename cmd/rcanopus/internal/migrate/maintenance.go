package migrate

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/hyperledger/fabric-protos-go-apiv2/common"
	"github.com/hyperledger/fabric-protos-go-apiv2/orderer"
	"google.golang.org/protobuf/proto"

	"github.com/rcanopus/rcanopus/chain/channelconfig"
	"github.com/rcanopus/rcanopus/internal/ordererconn"
)

const (
	ordererGroup       = "Orderer"
	consensusTypeValue = "ConsensusType"
	maintenance        = orderer.ConsensusType_STATE_MAINTENANCE
	normal             = orderer.ConsensusType_STATE_NORMAL

	pollInterval = 200 * time.Millisecond
)

// Service is the steps that talk to running orderers. Each waits until all of them have its outcome.
type Service struct {
	Run
	Admin    Admin
	Orderers []*ordererconn.Conn
}

// Begin puts the stock channel in maintenance mode.
func (s Service) Begin(ctx context.Context) error {
	config, err := s.setState(ctx, maintenance, requireStock)
	if err != nil || s.DryRun {
		return err
	}
	if consenters, err := consentersOf(config); err == nil && len(consenters) > len(s.Orderers) {
		s.say("The channel has %d consenters, and --orderer names %d. Each must have that block before it is stopped.", len(consenters), len(s.Orderers))
	}
	s.say("Next: \"migrate prepare\".")
	return nil
}

// Cancel takes the stock channel out of maintenance mode.
func (s Service) Cancel(ctx context.Context) error {
	_, err := s.setState(ctx, normal, requireStock)
	return err
}

// Finish takes the switched channel out of maintenance mode. Only then do peers see the switch.
func (s Service) Finish(ctx context.Context) error {
	_, err := s.setState(ctx, normal, requireSwitched)
	return err
}

// requirement tells whether an orderer with a config is of the kind that a step is for.
type requirement func(address string, config *channelconfig.Config) error

func requireStock(address string, config *channelconfig.Config) error {
	if config.HasOrdererCapability(channelconfig.RCanopusCapability) {
		return fmt.Errorf("at orderer %s the channel has switched to RCanopus; go on with \"migrate finish\" or, "+
			"only if that was never run, go back: stop the RCanopus orderers, start the stock ones and run \"migrate cancel\"", address)
	}
	return nil
}

func requireSwitched(address string, config *channelconfig.Config) error {
	if !config.HasOrdererCapability(channelconfig.RCanopusCapability) {
		return fmt.Errorf("orderer %s runs the stock channel; stop it, run \"migrate switch\" on its files, and start the RCanopus orderer", address)
	}
	return nil
}

func (s Service) setState(ctx context.Context, state orderer.ConsensusType_State, require requirement) (*channelconfig.Config, error) {
	outcome := map[orderer.ConsensusType_State]string{maintenance: "is in maintenance mode", normal: "takes transactions again"}[state]
	current, number, err := s.agreedConfig(ctx, require, 0)
	if err != nil {
		return nil, err
	}
	if current.Maintenance() == (state == maintenance) {
		s.say("Channel %q already %s, as of block %d.", s.Channel, outcome, number)
		return current, nil
	}
	next, err := withState(current.Proto(), state)
	if err != nil {
		return nil, err
	}
	update, err := s.approve(s.Admin, current, next)
	if err != nil {
		return nil, err
	}
	if s.DryRun {
		s.sayDry("the update is valid, and after it channel %q %s.", s.Channel, outcome)
		return current, nil
	}
	if err := s.submit(ctx, update.ConfigUpdateEnvelope); err != nil {
		return nil, err
	}
	if current, number, err = s.agreedConfig(ctx, require, current.Sequence()+1); err != nil {
		return nil, err
	}
	if current.Maintenance() != (state == maintenance) {
		return nil, fmt.Errorf("another config update, in block %d, came first; run the same command again", number)
	}
	s.say("Channel %q %s, as of block %d.", s.Channel, outcome, number)
	return current, nil
}

// agreedConfig waits until all orderers have the same last config block, of at least a sequence.
func (s Service) agreedConfig(ctx context.Context, require requirement, sequence uint64) (config *channelconfig.Config, number uint64, err error) {
	err = s.poll(ctx, func() (waiting string, err error) {
		var first *common.BlockHeader
		for _, o := range s.Orderers {
			block, err := o.ConfigBlock(ctx, s.Channel)
			if err != nil {
				return "", err
			}
			if config, err = channelconfig.FromBlock(block); err != nil {
				return "", fmt.Errorf("RCanopus cannot run the channel as orderer %s has it; change that first: %w", o.Address(), err)
			}
			if err := errors.Join(require(o.Address(), config), s.Admin.checkMember(config)); err != nil {
				return "", err
			}
			if number = block.Header.Number; first == nil {
				first = block.Header
			}
			switch {
			case config.Sequence() < sequence:
				return fmt.Sprintf("orderer %s to commit the update", o.Address()), nil
			case number != first.Number:
				return fmt.Sprintf("orderers %s and %s to have the same last config block; they have %d and %d", s.Orderers[0].Address(), o.Address(), first.Number, number), nil
			case !proto.Equal(block.Header, first):
				return "", fmt.Errorf("orderers %s and %s have different blocks of number %d; stop the one that is not of this channel's history", s.Orderers[0].Address(), o.Address(), number)
			}
		}
		return "", nil
	})
	return config, number, err
}

// submit tries the orderers in turn while they have no leader.
func (s Service) submit(ctx context.Context, update *common.ConfigUpdateEnvelope) error {
	turn := -1
	return s.poll(ctx, func() (waiting string, err error) {
		turn++
		err = s.Orderers[turn%len(s.Orderers)].Update(ctx, s.Channel, update)
		if refusal, ok := errors.AsType[*ordererconn.Refusal](err); ok && refusal.Status == common.Status_SERVICE_UNAVAILABLE {
			return fmt.Sprintf("an orderer to take the update (%v)", refusal), nil
		}
		return "", err
	})
}

// poll repeats look until it waits for nothing, and says each thing that it waits for once.
func (s Service) poll(ctx context.Context, look func() (waiting string, err error)) error {
	const maxSaid = 32
	said := map[string]bool{}
	for {
		waiting, err := look()
		if waiting == "" {
			return err
		}
		if !said[waiting] && len(said) < maxSaid {
			said[waiting] = true
			s.say("Waiting for %s.", waiting)
		}
		select {
		case <-ctx.Done():
			return fmt.Errorf("gave up waiting for %s: %w; it is safe to run the same command again", waiting, context.Cause(ctx))
		case <-time.After(pollInterval):
		}
	}
}

func consensusTypeOf(config *common.Config) (*orderer.ConsensusType, error) {
	consensus := &orderer.ConsensusType{}
	return consensus, proto.Unmarshal(config.ChannelGroup.Groups[ordererGroup].Values[consensusTypeValue].Value, consensus)
}

// withState changes nothing else, as stock orderers demand. It changes config, and returns it.
func withState(config *common.Config, state orderer.ConsensusType_State) (*common.Config, error) {
	consensus, err := consensusTypeOf(config)
	if err != nil {
		return nil, err
	}
	consensus.State = state
	config.ChannelGroup.Groups[ordererGroup].Values[consensusTypeValue].Value, err = proto.Marshal(consensus)
	return config, err
}
