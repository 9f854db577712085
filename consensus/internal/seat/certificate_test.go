package seat

import (
	"crypto/sha256"
	"testing"

	"github.com/rcanopus/rcanopus/consensus/internal/seat/seatpb"
)

func secondContent() *seatpb.Certificate {
	return &seatpb.Certificate{
		Sequence: 2, Previous: make([]byte, sha256.Size), Value: []byte("value"),
		Arrivals: []*seatpb.Arrival{{Superleaf: 1, Birth: 7}, {Superleaf: 3, Birth: 7}},
	}
}

func sealed(in Instance, c *seatpb.Certificate, sealers ...int) *seatpb.Certificate {
	for _, id := range sealers {
		c.Seals = append(c.Seals, sealBy(id, in.bind(purposeSeal, in.Digest(c))))
	}
	return c
}

func TestCertificateNeedsGoodSealsOfAQuorumOfMembers(t *testing.T) {
	in := testInstance(4)
	message := in.bind(purposeSeal, in.Digest(secondContent()))
	with := func(seals ...*seatpb.Seal) error {
		c := sealed(in, secondContent(), 1, 2)
		c.Seals = append(c.Seals, seals...)
		return in.Verify(c)
	}
	if err := with(&seatpb.Seal{Node: 30}, sealBy(4, message)); err != nil {
		t.Fatalf("three good seals and a bad one: %v", err)
	}
	for name, seals := range map[string][]*seatpb.Seal{
		"no third seal":               nil,
		"a member's second seal":      {sealBy(2, message)},
		"a sibling's seal":            {{Node: 21, Signature: hashSignature(21, message)}},
		"a stranger's seal":           {sealBy(5, message)},
		"a forged seal":               {{Node: 30, Signature: sealBy(2, message).Signature}},
		"a signature for another use": {sealBy(3, in.bind(purposeCommit, in.Digest(secondContent())))},
		"more seals than members":     {sealBy(3, message), sealBy(4, message), sealBy(4, message)},
	} {
		if with(seals...) == nil {
			t.Errorf("a certificate with %s verifies", name)
		}
	}
}

func TestSealsFitNoOtherContentOrInstance(t *testing.T) {
	for name, change := range map[string]func(*Instance, *seatpb.Certificate){
		"sequence":        func(_ *Instance, c *seatpb.Certificate) { c.Sequence++ },
		"predecessor":     func(_ *Instance, c *seatpb.Certificate) { c.Previous[0]++ },
		"value":           func(_ *Instance, c *seatpb.Certificate) { c.Value[0]++ },
		"arriving member": func(_ *Instance, c *seatpb.Certificate) { c.Arrivals[0].Superleaf++ },
		"birth":           func(_ *Instance, c *seatpb.Certificate) { c.Arrivals[0].Birth++ },
		"channel":         func(in *Instance, _ *seatpb.Certificate) { in.Channel = "best" },
		"epoch":           func(in *Instance, _ *seatpb.Certificate) { in.Epoch++ },
		"instance":        func(in *Instance, _ *seatpb.Certificate) { in.ID++ },
	} {
		in := testInstance(4)
		c := sealed(in, secondContent(), 1, 2, 3)
		if change(&in, c); in.Verify(c) == nil {
			t.Errorf("the seals fit another %s", name)
		}
	}
}

func TestMalformedContentIsNeitherProposedNorCertified(t *testing.T) {
	in := testInstance(4)
	for name, change := range map[string]func(*seatpb.Certificate){
		"no sequence":                func(c *seatpb.Certificate) { c.Sequence = 0 },
		"a predecessor of the first": func(c *seatpb.Certificate) { c.Sequence = 1 },
		"no predecessor":             func(c *seatpb.Certificate) { c.Previous = nil },
		"too large a value":          func(c *seatpb.Certificate) { c.Value = make([]byte, MaxValueBytes+1) },
		"a member's second arrival":  func(c *seatpb.Certificate) { c.Arrivals[1].Superleaf = 1 },
		"a stranger's arrival":       func(c *seatpb.Certificate) { c.Arrivals[1].Superleaf = 5 },
	} {
		c := secondContent()
		change(c)
		if _, err := in.decodePayload(marshal(c), c.Sequence); err == nil {
			t.Errorf("a proposal with %s is read", name)
		}
		if in.Verify(sealed(in, c, 1, 2, 3)) == nil {
			t.Errorf("a certificate with %s verifies", name)
		}
	}
	if _, err := in.decodePayload(marshal(secondContent()), 3); err == nil {
		t.Error("a proposal for another sequence is read")
	}
	if _, err := in.decodePayload(marshal(sealed(in, secondContent(), 1)), 2); err == nil {
		t.Error("a proposal with a seal is read")
	}
}

func TestMessagesAndStatesOfAnotherInstanceAreRefused(t *testing.T) {
	in := testInstance(4)
	for name, of := range map[string]struct {
		version, instance uint32
		epoch             uint64
	}{
		"version": {formatVersion + 1, in.ID, in.Epoch}, "instance": {formatVersion, in.ID + 1, in.Epoch}, "epoch": {formatVersion, in.ID, in.Epoch + 1},
	} {
		if _, err := in.decodeMessage(marshal(&seatpb.Message{Version: of.version, Epoch: of.epoch, Instance: of.instance, Standing: &seatpb.Standing{}})); err == nil {
			t.Errorf("a message of another %s is read", name)
		}
		if _, err := in.decodeMemory(marshal(&seatpb.State{Version: of.version, Epoch: of.epoch, Instance: of.instance, Sequence: 1})); err == nil {
			t.Errorf("a state of another %s is read", name)
		}
	}
}
