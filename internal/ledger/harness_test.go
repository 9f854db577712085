package ledger

import (
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/hyperledger/fabric-lib-go/common/flogging"
	"github.com/hyperledger/fabric-protos-go-apiv2/common"
	"go.uber.org/zap"
	"google.golang.org/protobuf/proto"

	"github.com/rcanopus/rcanopus/chain"
	"github.com/rcanopus/rcanopus/chain/channelconfig"
	"github.com/rcanopus/rcanopus/internal/netgen"
	"github.com/rcanopus/rcanopus/internal/vfs"
	"github.com/rcanopus/rcanopus/internal/vfs/memfs"
)

const dir = "/ledgers/demo"

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

var (
	network = sync.OnceValue(func() *netgen.Network { return must(netgen.Generate(netgen.Spec{Shape: [][]int{{1}}})) })
	config  = sync.OnceValue(func() *channelconfig.Config { return must(channelconfig.FromBlock(network().Genesis)) })
	quiet   = flogging.NewFabricLogger(zap.NewNop())
)

// small makes a few blocks fill a segment and an index batch.
func small() Options {
	return Options{
		Logger: quiet, SegmentBytes: 3000, IndexBatchKeys: 8,
		ParseConfig: func(*common.Block) (*channelconfig.Config, error) { return config(), nil },
	}
}

// tinyGenesis passes for a config block if ParseConfig is not the real one.
func tinyGenesis() *common.Block {
	header := &common.Header{ChannelHeader: must(proto.Marshal(&common.ChannelHeader{Type: int32(common.HeaderType_CONFIG)}))}
	envelope := &common.Envelope{Payload: must(proto.Marshal(&common.Payload{Header: header}))}
	return chain.NewBlock(0, nil, [][]byte{must(proto.Marshal(envelope))})
}

func transaction(n int) []byte {
	return must(proto.Marshal(&common.Envelope{Payload: fmt.Appendf(nil, "%-200d", n)}))
}

func after(previous *common.Block, envelopes ...[]byte) *common.Block {
	return chain.NewBlock(previous.Header.Number+1, chain.HeaderHash(previous.Header), envelopes)
}

// testChain has two new transactions in each block, and one that was seen before.
func testChain(height int) []*common.Block {
	blocks := []*common.Block{tinyGenesis()}
	for n := 1; n < height; n++ {
		blocks = append(blocks, after(blocks[n-1], transaction(2*n), transaction(2*n+1), transaction(n+1)))
	}
	return blocks
}

// build makes a ledger with one Append for each block.
func build(t testing.TB, fs vfs.FS, blocks []*common.Block, o Options) *Ledger {
	t.Helper()
	l := must(Create(fs, dir, blocks[0], o))
	for _, block := range blocks[1:] {
		check(t, l.Append(block))
	}
	return l
}

// expect checks that the ledger has the first height blocks on disk, and knows nothing of the others.
func expect(t testing.TB, l *Ledger, blocks []*common.Block, height int) {
	t.Helper()
	if l.Height() != uint64(height) {
		t.Fatalf("the height is %d, want %d", l.Height(), height)
	}
	l.cache.clear()
	seen := map[chain.Key]bool{}
	for n, want := range blocks {
		got, err := l.Block(uint64(n))
		if n < height && !proto.Equal(got, want) || n >= height && !errors.Is(err, ErrNoBlock) {
			t.Fatalf("block %d of %d is wrong: %v", n, height, err)
		}
		for i, envelope := range want.Data.Data {
			if key := chain.KeyOf(envelope); !seen[key] {
				seen[key] = true
				at, found, err := l.Find(key)
				if err != nil || found != (n < height) || found && at != (chain.Location{Block: uint64(n), Index: i}) {
					t.Fatalf("transaction %d of block %d of %d: Find gave %v, %v, %v", i, n, height, at, found, err)
				}
			}
		}
	}
}

func reopenAndExpect(t testing.TB, fs vfs.FS, blocks []*common.Block, height int) {
	t.Helper()
	l, err := Open(fs, dir, small())
	check(t, err)
	defer l.Close()
	expect(t, l, blocks, height)
}

func rewrite(t testing.TB, fs vfs.FS, path string, change func([]byte) []byte) {
	t.Helper()
	data, file := change(must(vfs.ReadFile(fs, path))), must(fs.Create(path))
	must(file.WriteAt(data, 0))
	check(t, errors.Join(file.Truncate(int64(len(data))), file.Close()))
}

func flip(offset int) func([]byte) []byte {
	return func(data []byte) []byte {
		data[offset] ^= 0x10
		return data
	}
}

func segmentPaths(fs vfs.FS) (paths []string) {
	for _, name := range must(fs.List(dir)) {
		if strings.HasSuffix(name, segmentSuffix) {
			paths = append(paths, filepath.Join(dir, name))
		}
	}
	return slices.Clip(paths)
}

// spy shows each read and change to a hook first, which may fail it.
type spy struct {
	*memfs.FS
	mu   sync.Mutex
	hook func(op, path string) error
}

func (s *spy) setHook(hook func(op, path string) error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.hook = hook
}

func (s *spy) do(op, path string, run func() error) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.hook != nil {
		if err := s.hook(op, path); err != nil {
			return err
		}
	}
	return run()
}

func (s *spy) Rename(from, to string) error {
	return s.do("rename", to, func() error { return s.FS.Rename(from, to) })
}

func (s *spy) Remove(path string) error {
	return s.do("remove", path, func() error { return s.FS.Remove(path) })
}

func (s *spy) SyncDir(path string) error {
	return s.do("sync", path, func() error { return s.FS.SyncDir(path) })
}

func (s *spy) Create(path string) (vfs.File, error) {
	f := &spiedFile{spy: s, path: path}
	err := s.do("create", path, func() (err error) {
		f.File, err = s.FS.Create(path)
		return err
	})
	return f, err
}

func (s *spy) Open(path string) (vfs.File, error) {
	file, err := s.FS.Open(path)
	return &spiedFile{file, s, path}, err
}

type spiedFile struct {
	vfs.File
	spy  *spy
	path string
}

func (f *spiedFile) transfer(op string, run func([]byte, int64) (int, error), p []byte, offset int64) (n int, err error) {
	err = f.spy.do(op, f.path, func() (err error) {
		n, err = run(p, offset)
		return err
	})
	return n, err
}

func (f *spiedFile) ReadAt(p []byte, offset int64) (int, error) {
	return f.transfer("read", f.File.ReadAt, p, offset)
}

func (f *spiedFile) WriteAt(p []byte, offset int64) (int, error) {
	return f.transfer("write", f.File.WriteAt, p, offset)
}

func (f *spiedFile) Sync() error { return f.spy.do("sync", f.path, f.File.Sync) }

func (f *spiedFile) Truncate(size int64) error {
	return f.spy.do("truncate", f.path, func() error { return f.File.Truncate(size) })
}
