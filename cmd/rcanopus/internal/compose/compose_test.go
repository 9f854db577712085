package compose

import (
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"go.yaml.in/yaml/v3"

	"github.com/rcanopus/rcanopus/chain/channelconfig"
	"github.com/rcanopus/rcanopus/consensus/topology"
	"github.com/rcanopus/rcanopus/internal/devnet"
	"github.com/rcanopus/rcanopus/internal/fabrictest"
)

func run(t *testing.T, args ...string) error {
	command := Command()
	command.SetArgs(args)
	command.SetOut(io.Discard)
	command.SetErr(io.Discard)
	return command.ExecuteContext(t.Context())
}

func readProject(t *testing.T, dir string) (*devnet.Folder, *topology.Topology) {
	t.Helper()
	folder, err := devnet.ReadFolder(dir)
	fabrictest.Must(t, err)
	genesis, err := folder.Genesis()
	fabrictest.Must(t, err)
	config, err := channelconfig.FromBlock(genesis)
	fabrictest.Must(t, err)
	members, err := topology.FromConfig(config)
	fabrictest.Must(t, err)
	return folder, members
}

func TestChannelGetsProtocol2UnlessAskedFor1(t *testing.T) {
	for flags, wanted := range map[string]topology.Protocol{"": topology.Protocol2, "--protocol 1": topology.Protocol1} {
		dir := t.TempDir()
		fabrictest.Must(t, run(t, append(strings.Fields(flags), "--dir", dir, "--topology", "1x1x1")...))
		if _, members := readProject(t, dir); members.Protocol() != wanted {
			t.Errorf("with flags %q the protocol is %d, want %d", flags, members.Protocol(), wanted)
		}
	}
}

func TestProjectFitsItsChannel(t *testing.T) {
	dir := filepath.Join(t.TempDir(), "a folder")
	fabrictest.Must(t, run(t, "--dir", dir, "--topology", "2x2x3", "--peer-image", "example/peer:3"))
	text, err := os.ReadFile(filepath.Join(dir, "compose.yaml"))
	fabrictest.Must(t, err)
	var file struct {
		Services map[string]struct {
			Image, User              string
			Volumes, Ports, Networks []string
		}
		Volumes map[string]struct{}
	}
	fabrictest.Must(t, yaml.Unmarshal(text, &file))

	published := map[string]bool{}
	for name, service := range file.Services {
		for _, port := range service.Ports {
			address := port[:strings.LastIndex(port, ":")]
			if !strings.HasPrefix(address, "127.0.0.1:") || published[address] {
				t.Errorf("%s publishes %s, which is taken or not on loopback", name, port)
			}
			published[address] = true
		}
		for _, mount := range service.Volumes {
			source, _, _ := strings.Cut(mount, ":")
			_, isVolume := file.Volumes[source]
			if _, err := os.Stat(filepath.Join(dir, source)); err != nil && !isVolume {
				t.Errorf("%s mounts %s: %v", name, mount, err)
			}
		}
	}
	folder, members := readProject(t, dir)
	for i, node := range members.Nodes() {
		service := file.Services[strings.TrimSuffix(node.Address, ":7050")]
		if !slices.Equal(service.Networks, []string{node.Superleaf.Group.Name, "wan"}) || strings.Contains(service.User, ":-0:") ||
			!slices.Contains(service.Ports, folder.Manifest.Orderers[i].Address+":7050") {
			t.Errorf("node %s at %s has the service %+v", node.Name, node.Address, service)
		}
	}
	if len(file.Services) != 12+2+1 || file.Services["bg2-peer"].Image != "example/peer:3" {
		t.Errorf("want 12 orderers, 2 peers and join; got %+v", file.Services)
	}

	if err := run(t, "--dir", dir); err == nil || !strings.Contains(err.Error(), "is not empty") {
		t.Errorf("a second project in the same folder gave %v", err)
	}
}

func TestBadOptionsWriteNothing(t *testing.T) {
	for flag, remedy := range map[string]string{
		"--dir=":               "give one with --dir",
		"--topology=3,4,1":     "as in 3x4x1",
		"--peer-protocol=raft": "etcdraft",
		"--base-port=0":        "from 1 to 65500",
		"--base-port=65501":    "from 1 to 65500",
		"--image=a\"\nb: c":    "not the name of an image",
		"--peer-image=${HOME}": "not the name of an image",
		"join":                 "docker compose run --rm join",
	} {
		dir := filepath.Join(t.TempDir(), "net")
		if err := run(t, "--dir", dir, flag); err == nil || !strings.Contains(err.Error(), remedy) {
			t.Errorf("%q: want an error with %q, got %v", flag, remedy, err)
		}
		if _, err := os.Stat(dir); err == nil {
			t.Errorf("%q left a folder behind", flag)
		}
	}
}
