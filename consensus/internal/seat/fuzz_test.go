package seat

import (
	"bytes"
	"testing"

	protos "github.com/hyperledger-labs/SmartBFT/smartbftprotos"

	"github.com/rcanopus/rcanopus/consensus/internal/seat/seatpb"
)

var firstPayload = marshal(&seatpb.Certificate{Sequence: 1, Value: []byte("value")})

func viewDataWith(change func(*protos.ViewData)) *protos.ViewData {
	data := &protos.ViewData{
		NextView: 1, LastDecision: &protos.Proposal{},
		InFlightProposal: wireProposal(libraryProposal(0, 1, firstPayload)), InFlightPrepared: true,
	}
	change(data)
	return data
}

var malformedViewData = map[string]func(*protos.ViewData){
	"no last decision":       func(d *protos.ViewData) { d.LastDecision = nil },
	"bad last metadata":      func(d *protos.ViewData) { d.LastDecision.Metadata = []byte{0xff} },
	"no in-flight metadata":  func(d *protos.ViewData) { d.InFlightProposal.Metadata = nil },
	"bad in-flight metadata": func(d *protos.ViewData) { d.InFlightProposal.Metadata = []byte{0xff} },
	"sequence gap":           func(d *protos.ViewData) { d.InFlightProposal = wireProposal(libraryProposal(0, 3, firstPayload)) },
	"proposal from the view": func(d *protos.ViewData) { d.InFlightProposal = wireProposal(libraryProposal(1, 1, firstPayload)) },
	"bad payload":            func(d *protos.ViewData) { d.InFlightProposal.Payload = []byte{0xff} },
	"prepared nothing":       func(d *protos.ViewData) { d.InFlightProposal = nil },
	"view zero":              func(d *protos.ViewData) { d.NextView = 0 },
}

func TestRefusesMalformedAccounts(t *testing.T) {
	in := testInstance(4)
	good := viewDataWith(func(*protos.ViewData) {})
	with := func(last *protos.ViewData) error {
		_, err := in.decodeNewView(newViewOf(account(in, 1, 1, good), account(in, 2, 2, good), account(in, 3, 3, good), account(in, 4, 4, last)))
		return err
	}
	if err := with(good); err != nil {
		t.Fatal(err)
	}
	for name, change := range malformedViewData {
		if with(viewDataWith(change)) == nil {
			t.Errorf("%s: accepted", name)
		}
	}
	if with(viewDataWith(func(d *protos.ViewData) { d.NextView = 2 })) == nil {
		t.Error("accounts for two views were accepted")
	}
}

func TestFieldBudget(t *testing.T) {
	in := testInstance(100)
	fullest := &seatpb.Message{
		Version: formatVersion, Epoch: in.Epoch, Instance: in.ID, Standing: &seatpb.Standing{},
		Decision: &seatpb.Decision{}, Certificate: &seatpb.Certificate{},
	}
	for id := 1; id <= 100; id++ {
		fullest.Decision.Commits = append(fullest.Decision.Commits, sealBy(id, nil))
		fullest.Certificate.Seals = append(fullest.Certificate.Seals, sealBy(id, nil))
		fullest.Certificate.Arrivals = append(fullest.Certificate.Arrivals, &seatpb.Arrival{Superleaf: uint32(id), Birth: 1})
	}
	if _, err := in.decodeMessage(marshal(fullest)); err != nil {
		t.Errorf("the fullest message: %v", err)
	}
	for range 1000 {
		fullest.Certificate.Seals = append(fullest.Certificate.Seals, &seatpb.Seal{})
	}
	if _, err := in.decodeMessage(marshal(fullest)); err == nil {
		t.Error("a long list of empty seals was decoded")
	}
}

func TestDropsWhatOneMemberQueuesBeyondItsShare(t *testing.T) {
	s := &Seat{in: testInstance(4), self: 1, ctx: t.Context()}
	for range 2 * maxQueuedMessages {
		s.Receive(1, nil)
		s.Receive(2, nil)
		s.Receive(9, nil)
	}
	for large, i := make([]byte, maxQueuedBytes/4), 0; i < 8; i++ {
		s.Receive(3, large)
	}
	s.Receive(4, make([]byte, s.in.maxMessageBytes()+1))
	s.Receive(4, nil)
	if got, want := len(s.inbox.messages), maxQueuedMessages+4+1; got != want {
		t.Errorf("%d messages wait, want %d", got, want)
	}
}

// expectProgressDespite has faulty member 1 send something to the rest, as they start.
func expectProgressDespite(t *testing.T, message []byte) {
	simulate(t, 4, func(c *cluster) {
		for _, m := range c.members[1:] {
			m.start()
			m.seat.Receive(1, message)
		}
		c.decide(2)
	})
}

func FuzzMessage(f *testing.F) {
	in := testInstance(4)
	digest := libraryProposal(0, 1, firstPayload).Digest()
	for _, m := range []*seatpb.Message{
		{Poll: true, Standing: &seatpb.Standing{Returning: true, Birth: 3, View: 1 << 63, Suspects: true}},
		{Vote: &seatpb.Vote{Sequence: 1, Digest: digest, Payload: firstPayload, Commit: sealBy(1, nil)}},
		{Sealed: &seatpb.Sealed{Sequence: 1, Digest: make([]byte, 32), Seal: sealBy(1, nil)}},
		{Decision: &seatpb.Decision{Payload: firstPayload, Commits: []*seatpb.Seal{{}, {}, {}}}},
		{Certificate: &seatpb.Certificate{Sequence: 1, Seals: []*seatpb.Seal{{}, {}, {}}}},
		{ViewData: marshal(account(in, 1, 1, viewDataWith(func(*protos.ViewData) {})))},
		{NewView: newViewOf(&protos.SignedViewData{}, &protos.SignedViewData{}, &protos.SignedViewData{})},
	} {
		m.Version, m.Epoch, m.Instance = formatVersion, in.Epoch, in.ID
		if m.Standing == nil {
			m.Standing = &seatpb.Standing{Voting: true}
		}
		f.Add(marshal(m))
	}
	f.Fuzz(expectProgressDespite)
}

// FuzzViewData signs whatever it is given, so that it gets as far as the library.
func FuzzViewData(f *testing.F) {
	f.Add(marshal(viewDataWith(func(*protos.ViewData) {})))
	for _, change := range malformedViewData {
		f.Add(marshal(viewDataWith(change)))
	}
	f.Fuzz(func(t *testing.T, raw []byte) {
		in := testInstance(4)
		signed := &protos.SignedViewData{Signer: 1, RawViewData: raw, Signature: packSeal(sealBy(1, in.bind(purposeViewData, raw)))}
		expectProgressDespite(t, marshal(&seatpb.Message{
			Version: formatVersion, Epoch: in.Epoch, Instance: in.ID, Standing: &seatpb.Standing{}, ViewData: marshal(signed),
		}))
	})
}

func FuzzNewView(f *testing.F) {
	in, good := testInstance(4), viewDataWith(func(*protos.ViewData) {})
	f.Add(newViewOf(account(in, 1, 1, good), account(in, 2, 2, good), account(in, 3, 3, good)))
	f.Fuzz(func(t *testing.T, data []byte) {
		if nv, err := in.decodeNewView(data); err == nil && (len(nv.accounts) < 3 || nv.view == 0) {
			t.Errorf("accepted %d accounts for view %d", len(nv.accounts), nv.view)
		}
	})
}

func FuzzState(f *testing.F) {
	in := testInstance(4)
	for _, view := range []uint64{0, 1} {
		f.Add(marshal(&seatpb.State{
			Version: formatVersion, Epoch: in.Epoch, Instance: in.ID, Birth: 101, Voting: true, View: view, Wish: view, Sequence: 1,
			Met:      []*seatpb.Arrival{{Superleaf: 2, Birth: 5}},
			Ballot:   &seatpb.Ballot{Payload: firstPayload, Commit: sealBy(1, nil)},
			Decision: &seatpb.Decision{Payload: firstPayload}, Seal: sealBy(1, nil),
		}))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		first, err := in.decodeMemory(data)
		if err != nil {
			return
		}
		second, err := in.decodeMemory(in.encodeMemory(first))
		if err != nil || !bytes.Equal(in.encodeMemory(first), in.encodeMemory(second)) {
			t.Fatalf("the state does not survive being stored again: %v", err)
		}
		// Whatever is accepted must be safe to give the library.
		simulate(t, 4, func(c *cluster) {
			seat, err := Start(Config{Instance: in, Self: 1, Birth: 101, State: data, Host: deafHost{c.m(1)}})
			if err != nil {
				t.Fatal(err)
			}
			c.pass(timeout / 4)
			seat.Stop()
		})
	})
}
