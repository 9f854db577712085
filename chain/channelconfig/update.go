package channelconfig

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/hyperledger/fabric-protos-go-apiv2/common"
	"google.golang.org/protobuf/proto"

	"github.com/rcanopus/rcanopus/internal/configname"
	"github.com/rcanopus/rcanopus/internal/fabricwire"
	"github.com/rcanopus/rcanopus/msp"
)

// apply checks a CONFIG_UPDATE envelope and returns the config that it leads to.
func (c *Config) apply(envelope *common.Envelope) (*Config, error) {
	p, err := c.parseOwn(envelope.GetPayload())
	if err != nil {
		return nil, err
	}
	if err := c.admit(&p, envelope.Signature); err != nil {
		return nil, err
	}
	var signedUpdate common.ConfigUpdateEnvelope
	if err := p.Decode(common.HeaderType_CONFIG_UPDATE, &signedUpdate); err != nil {
		return nil, err
	}
	delta, err := c.deltaOf(signedUpdate.ConfigUpdate)
	if err != nil {
		return nil, err
	}
	if err := c.authorise(delta, &signedUpdate); err != nil {
		return nil, err
	}
	return c.after(delta)
}

// after returns the config that writing delta leads to.
func (c *Config) after(delta itemSet) (*Config, error) {
	next, err := New(c.channelID, &common.Config{Sequence: c.Sequence() + 1, ChannelGroup: c.merge(delta)})
	if err != nil {
		return nil, err
	}
	if err := c.checkTransition(next); err != nil {
		return nil, err
	}
	if err := c.checkMaintenanceRules(next, delta); err != nil {
		return nil, err
	}
	return next, nil
}

// deltaOf returns the items that a marshalled ConfigUpdate writes.
func (c *Config) deltaOf(raw []byte) (itemSet, error) {
	var update common.ConfigUpdate
	if proto.Unmarshal(raw, &update) != nil {
		return nil, errors.New("config_update is not a marshalled ConfigUpdate")
	}
	if update.ChannelId != c.channelID {
		return nil, fmt.Errorf("the update is for channel %.300q, but its envelope for %q; compute it for this channel", update.ChannelId, c.channelID)
	}
	read, err := flatten(update.ReadSet)
	if err != nil {
		return nil, fmt.Errorf("in the read set: %w", err)
	}
	delta, err := flatten(update.WriteSet)
	if err != nil {
		return nil, fmt.Errorf("in the write set: %w", err)
	}
	for _, key := range read.keys() {
		current, version := c.items[key], read[key].GetVersion()
		if current == nil {
			return nil, outdated("the update reads %s, which does not exist", key)
		}
		if current.GetVersion() != version {
			return nil, outdated("the update reads %s at version %d, but it is at %d", key, version, current.GetVersion())
		}
		if written := delta[key]; written != nil && written.GetVersion() == version {
			delete(delta, key)
		}
	}
	if len(delta) == 0 {
		return nil, errors.New("the update changes nothing; raise the version of each item that it should change")
	}
	for _, key := range delta.keys() {
		if err := c.checkWrite(key, delta); err != nil {
			return nil, err
		}
	}
	return delta, nil
}

func (c *Config) checkWrite(key itemKey, delta itemSet) error {
	written, current := delta[key], c.items[key]
	for name := range strings.SplitSeq(strings.TrimPrefix(written.GetModPolicy(), "/"), "/") {
		if configname.CheckItem(name) != nil {
			return fmt.Errorf("%s has mod_policy %.300q; name a policy, such as Admins", key, written.GetModPolicy())
		}
	}
	switch {
	case current != nil && written.GetVersion() != current.GetVersion()+1:
		return outdated("the update writes %s at version %d, but its next version is %d", key, written.GetVersion(), current.GetVersion()+1)
	case current == nil && written.GetVersion() != 0:
		return outdated("the update writes %s at version %d, but it is new and must start at 0", key, written.GetVersion())
	case current == nil && delta[key.parent()] == nil:
		// Fabric drops such an item unannounced, and so lets any writer
		// make a config block that no administrator signed.
		return fmt.Errorf("the update adds %s, but not to its group; raise the version of %s", key, key.parent())
	}
	return nil
}

func outdated(format string, arguments ...any) error {
	return fmt.Errorf(format+"; fetch the current config and compute the update again", arguments...)
}

// authorise requires the current mod_policy of every item that changes. A new
// item is covered by its group.
func (c *Config) authorise(delta itemSet, update *common.ConfigUpdateEnvelope) error {
	signed, err := signaturesOf(update)
	if err != nil {
		return err
	}
	met := map[string]bool{}
	for _, key := range delta.keys() {
		current := c.items[key]
		if current == nil {
			continue
		}
		path := modPolicyPath(key, current.GetModPolicy())
		if met[path] {
			continue
		}
		if err := c.Policy(path).Evaluate(signed...); err != nil {
			return fmt.Errorf("changing %s needs policy %.300q: %w", key, path, err)
		}
		met[path] = true
	}
	return nil
}

func signaturesOf(update *common.ConfigUpdateEnvelope) ([]msp.SignedData, error) {
	// Each signature covers its own copy of the update.
	if count := len(update.Signatures); count > maxSignatures || count*len(update.ConfigUpdate) > maxSignedBytes {
		return nil, fmt.Errorf("the update has %d signatures on %d bytes, and may have %d, on %d bytes in all; drop spare signatures, or split the update",
			count, len(update.ConfigUpdate), maxSignatures, maxSignedBytes)
	}
	signed := make([]msp.SignedData, len(update.Signatures))
	for i, signature := range update.Signatures {
		creator, _, err := fabricwire.ParseSignatureHeader(signature.SignatureHeader)
		if err != nil {
			return nil, fmt.Errorf("config signature %d: %w", i, err)
		}
		signed[i] = msp.SignedData{
			Identity:  creator,
			Message:   slices.Concat(signature.SignatureHeader, update.ConfigUpdate),
			Signature: signature.Signature,
		}
	}
	return signed, nil
}

// modPolicyPath resolves a relative name in the item's group, or for a group in itself.
func modPolicyPath(key itemKey, modPolicy string) string {
	switch {
	case strings.HasPrefix(modPolicy, "/"):
		return modPolicy
	case key.kind == groupItem:
		return key.path + "/" + modPolicy
	}
	return key.parent().path + "/" + modPolicy
}

// merge must give the very tree that a peer computes: it crashes on any other.
func (c *Config) merge(delta itemSet) *common.ConfigGroup {
	items := maps.Clone(c.items)
	maps.Copy(items, delta)
	defaultPolicy := ""
	if items[itemKey{valueItem, ordererPath + "/Capabilities"}] != nil {
		defaultPolicy = "Admins"
	}
	return items.tree(channelPath, defaultPolicy)
}
