package channels

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/hyperledger/fabric-lib-go/common/flogging"
	"github.com/hyperledger/fabric-lib-go/common/metrics/disabled"
	"github.com/hyperledger/fabric-lib-go/healthz"
	"github.com/hyperledger/fabric-protos-go-apiv2/common"

	"github.com/rcanopus/rcanopus/internal/msptest"
	"github.com/rcanopus/rcanopus/internal/netgen"
	"github.com/rcanopus/rcanopus/internal/vfs"
	"github.com/rcanopus/rcanopus/internal/vfs/memfs"
	"github.com/rcanopus/rcanopus/msp"
	"github.com/rcanopus/rcanopus/orderer/internal/follower/sourcetest"
	"github.com/rcanopus/rcanopus/orderer/internal/solo"
)

func TestMain(m *testing.M) {
	flogging.ActivateSpec("fatal")
	m.Run()
}

var generated = sync.OnceValues(func() (*netgen.Network, error) { return netgen.Generate(netgen.Spec{Shape: [][]int{{1}}}) })

func network(tb testing.TB) *netgen.Network {
	network, err := generated()
	msptest.WantError(tb, err, "")
	return network
}

func genesis(tb testing.TB) *common.Block { return network(tb).Genesis }

func open(tb testing.TB, disk vfs.FS, consenter *solo.Consenter) *Registry {
	tb.Helper()
	store, err := OpenStore(disk, "/data")
	msptest.WantError(tb, err, "")
	r, err := Open(Options{
		Store: store, Consenter: consenter, Signer: network(tb).Nodes[0].Signer,
		Dialer: sourcetest.Dialer(network(tb).Nodes[0]), Metrics: &disabled.Provider{}, Health: healthz.NewHealthHandler(),
	})
	msptest.WantError(tb, err, "")
	tb.Cleanup(func() { r.Close() })
	return r
}

func join(r *Registry, block *common.Block) error {
	_, err := r.Join(msptest.Marshal(block))
	return err
}

// fuse cuts the power before one of the steps that make a change of names durable.
type fuse struct {
	*memfs.FS
	stepsLeft atomic.Int32
	after     atomic.Pointer[memfs.FS]
}

func (f *fuse) SyncDir(dir string) error {
	if f.stepsLeft.Add(-1) == 0 {
		f.after.Store(f.Crash(rand.New(rand.NewPCG(uint64(len(dir)), uint64(f.Usage("/"))))))
	}
	return f.FS.SyncDir(dir)
}

func TestJoinAndRemovalSurviveACrashAtAnyStep(t *testing.T) {
	block := genesis(t)
	for step := 1; ; step++ {
		disk := &fuse{FS: memfs.New()}
		r := open(t, disk, &solo.Consenter{})
		disk.stepsLeft.Store(int32(step))
		joined := join(r, block) == nil
		mustStay := joined && disk.after.Load() != nil
		removed := joined && !mustStay && r.Remove("demo") == nil
		finished := disk.after.Load() == nil
		if finished {
			disk.after.Store(disk.Crash(nil))
		}
		r = open(t, disk.after.Load(), &solo.Consenter{})
		switch channel := r.Get("demo"); {
		case channel == nil && !mustStay:
			msptest.WantError(t, join(r, block), "")
		case channel == nil || removed || channel.Status != Active:
			t.Fatalf("a crash at step %d (joined: %t, removed: %t) left %+v", step, joined, removed, channel)
		}
		if finished {
			if !removed || step < 6 {
				t.Fatalf("joined and removed: %t, in %d steps", removed, step)
			}
			return
		}
	}
}

func TestJoinOnAFullDiskLeavesNothing(t *testing.T) {
	disk, block := memfs.New(), genesis(t)
	r := open(t, disk, &solo.Consenter{})
	disk.SetFull(true)
	if err := join(r, block); !errors.Is(err, ErrInternal) || r.Get("demo") != nil {
		t.Fatalf("got %v, and the channel %v", err, r.Get("demo"))
	}
	disk.SetFull(false)
	msptest.WantError(t, join(r, block), "")
}

func TestJoinRefusals(t *testing.T) {
	block := genesis(t)
	withFolder := func(path string) *Registry {
		disk := memfs.New()
		r := open(t, disk, &solo.Consenter{})
		msptest.WantError(t, disk.MkdirAll(path), "")
		return r
	}
	halted := open(t, memfs.New(), &solo.Consenter{})
	halted.Halt()
	misnamed := open(t, memfs.New(), &solo.Consenter{})
	var err error
	misnamed.options.Signer, err = msp.NewSigner("SampleOrg", network(t).Nodes[0].Certificate, network(t).Nodes[0].Key)
	msptest.WantError(t, err, "")
	for want, err := range map[string]error{
		"a bad topology":           join(open(t, memfs.New(), &solo.Consenter{Refusal: errors.New("a bad topology")}), block),
		"a second history":         join(withFolder("/data/chains/demo"), block),
		"restart to open it":       join(withFolder("/data/rcanopus/ledgers/demo"), block),
		"check General.LocalMSPID": join(misnamed, block),
		"shutting down":            join(halted, block),
	} {
		msptest.WantError(t, err, want)
	}
}

func TestStoredChannelThatTheNodeCannotRun(t *testing.T) {
	disk := memfs.New()
	msptest.WantError(t, join(open(t, disk, &solo.Consenter{}), genesis(t)), "")
	for _, test := range []struct {
		refusal error
		status  Status
		reason  string
	}{{nil, Active, "follows the channel"}, {errors.New("a bad topology"), Failed, "a bad topology"}} {
		disk = disk.Crash(nil)
		channel := open(t, disk, &solo.Consenter{Stranger: true, Refusal: test.refusal}).Get("demo")
		if msptest.WantError(t, channel.HealthCheck(t.Context()), test.reason); channel.Status != test.status {
			t.Fatalf("the channel is %s; want %s", channel.Status, test.status)
		}
	}
}

// FuzzStore starts on any format file, and any record of an interrupted join.
func FuzzStore(f *testing.F) {
	f.Add([]byte("1\n"), msptest.Marshal(genesis(f)))
	f.Add([]byte("1"), []byte{0xff})
	f.Add([]byte("2\n"), []byte{})
	f.Fuzz(func(t *testing.T, format, record []byte) {
		disk := memfs.New()
		msptest.WantError(t, errors.Join(
			disk.MkdirAll("/data/rcanopus/pending/demo"),
			vfs.WriteFileAtomic(disk, "/data/rcanopus/format", format),
			vfs.WriteFileAtomic(disk, "/data/rcanopus/pending/demo/join", record),
		), "")
		store, err := OpenStore(disk, "/data")
		if err != nil {
			msptest.WantError(t, err, fmt.Sprintf("%q names format", "/data/rcanopus/format"))
			return
		}
		msptest.WantError(t, store.Close(), "")
		r := open(t, disk, &solo.Consenter{})
		channel := r.Get("demo")
		if _, _, err := readJoinBlock(record); channel == nil || err != nil && channel.Status != Failed {
			t.Fatalf("a record that reads as %v gave the channel %+v", err, channel)
		}
		msptest.WantError(t, r.Remove("demo"), "")
	})
}
