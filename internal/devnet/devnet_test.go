package devnet

import (
	"bytes"
	"encoding/json"
	"errors"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"testing"

	"github.com/rcanopus/rcanopus/chain/channelconfig"
	"github.com/rcanopus/rcanopus/consensus/topology"
	"github.com/rcanopus/rcanopus/internal/vfs"
)

// These tests never get a node to listen: integration/ runs the real orderer.

func must(tb testing.TB, err error) {
	tb.Helper()
	if err != nil {
		tb.Fatal(err)
	}
}

func wantError(t *testing.T, err error, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if err == nil || !strings.Contains(err.Error(), part) {
			t.Errorf("want an error that says %q, got %v", part, err)
		}
	}
}

// newOptions describes a network on free ports, whose orderer fails at start.
func newOptions(tb testing.TB) Options {
	tb.Helper()
	options := Options{Dir: filepath.Join(tb.TempDir(), "my net"), Topology: "2x1x2", Orderer: filepath.Join(tb.TempDir(), "orderer")}
	ports, err := ReservePortsFor(options.Topology)
	must(tb, err)
	tb.Cleanup(ports.Release)
	options.BasePort = ports.Base
	must(tb, os.WriteFile(options.Orderer, []byte("#!/bin/sh\necho no luck >&2\nexit 3\n"), 0o755))
	return options
}

// makeNetwork leaves a closed network in the folder.
func makeNetwork(tb testing.TB, options Options) *Network {
	tb.Helper()
	network, err := Open(options)
	must(tb, err)
	must(tb, network.Close())
	return network
}

func TestNetworkResumesAfterAMove(t *testing.T) {
	options := newOptions(t)
	first := makeNetwork(t, options)
	wanted := Orderer{
		Name: "bg2-sl1-n2", Group: "bg2", Superleaf: "sl1",
		Address: loopback(options.BasePort + 9), Admin: loopback(options.BasePort + 10), Operations: loopback(options.BasePort + 11),
	}
	if last := first.Manifest.Orderers[3]; first.Resumed || last != wanted {
		t.Errorf("the last node is %+v, want %+v", last, wanted)
	}

	moved := filepath.Join(t.TempDir(), "moved")
	must(t, os.Rename(options.Dir, moved))
	second := makeNetwork(t, Options{Dir: moved, Orderer: options.Orderer})
	if !second.Resumed || second.Topology != "2x1x2" || !reflect.DeepEqual(second.Manifest, first.Manifest) {
		t.Errorf("the network came back as %+v", second)
	}
	_, err := second.Genesis()
	must(t, err)
	for _, user := range append(second.Manifest.OrdererAdmins, second.Manifest.Client, second.Manifest.Admin) {
		_, signerErr := second.Signer(user)
		_, tlsErr := second.TLSConfig(user)
		must(t, errors.Join(signerErr, tlsErr))
	}
}

func TestBadOptionsLeaveTheFolderUsable(t *testing.T) {
	good := newOptions(t)
	for wanted, change := range map[string]func(*Options){
		"give one with --dir":      func(o *Options) { o.Dir = "" },
		"cannot make folder":       func(o *Options) { o.Dir = o.Orderer },
		"is not GxSxN":             func(o *Options) { o.Topology = "3x4" },
		"use etcdraft or BFT":      func(o *Options) { o.PeerProtocol = "raft" },
		"choose from 1 to 65535":   func(o *Options) { o.BasePort = 65536 },
		"of at most 65524":         func(o *Options) { o.BasePort = 65525 },
		`run "make build", which `: func(o *Options) { o.Orderer += "-missing" },
	} {
		options := good
		change(&options)
		_, err := Open(options)
		wantError(t, err, wanted)
	}
	if makeNetwork(t, good).Resumed {
		t.Error("a refused network was written")
	}
}

func TestResumeRefusesOtherOptions(t *testing.T) {
	good := newOptions(t)
	makeNetwork(t, good)
	for wanted, options := range map[string]Options{
		`--topology "2x1x2"`:         {Topology: "1x1x1"},
		`--peer-protocol "etcdraft"`: {PeerProtocol: "BFT"},
		"--protocol 2":               {Protocol: topology.Protocol1},
		"--base-port":                {BasePort: good.BasePort + 1},
	} {
		options.Dir, options.Orderer = good.Dir, good.Orderer
		_, err := Open(options)
		wantError(t, err, wanted, "leave the flag out")
	}
}

func TestChannelGetsProtocol2UnlessAskedFor1(t *testing.T) {
	for asked, wanted := range map[topology.Protocol]bool{0: true, topology.Protocol1: false, topology.Protocol2: true} {
		options := newOptions(t)
		options.Protocol = asked
		genesis, err := makeNetwork(t, options).Genesis()
		must(t, err)
		config, err := channelconfig.FromBlock(genesis)
		must(t, err)
		if got := config.HasOrdererCapability(channelconfig.RCanopusV2Capability); got != wanted {
			t.Errorf("asked for protocol %d, the channel has protocol 2: %t", asked, got)
		}
	}
}

func TestSetupWithoutAProtocolIsOfProtocol1(t *testing.T) {
	options := newOptions(t)
	path := makeNetwork(t, options).Path(setupFile)
	text, err := os.ReadFile(path)
	must(t, err)
	must(t, os.WriteFile(path, bytes.Replace(text, []byte(`"protocol": 2,`), nil, 1), 0o644))
	options.Protocol = topology.Protocol2
	_, err = Open(options)
	wantError(t, err, "made with --protocol 1")
}

func TestBusyPortIsNamed(t *testing.T) {
	options := newOptions(t)
	address := loopback(options.BasePort + 4)
	for _, remedy := range []string{"choose other ports with --base-port", "cannot change its ports"} {
		listener, err := net.Listen("tcp", address)
		must(t, err)
		_, err = Open(options)
		wantError(t, err, "bg1-sl1-n2", address, remedy)
		must(t, listener.Close())
		makeNetwork(t, options)
	}
}

func TestFolderIsLockedUntilClose(t *testing.T) {
	options := newOptions(t)
	network, err := Open(options)
	must(t, err)
	if _, err := Open(options); !errors.Is(err, vfs.ErrLocked) {
		t.Errorf("a second Open gave %v", err)
	}
	must(t, network.Close())
	makeNetwork(t, options)
}

func TestForeignFilesAreNotOverwritten(t *testing.T) {
	for _, name := range []string{cryptoDir, nodesDir, genesisFile, manifestFile} {
		options := newOptions(t)
		options.Dir = t.TempDir()
		path := filepath.Join(options.Dir, name)
		must(t, os.WriteFile(path, []byte("mine"), 0o644))
		_, err := Open(options)
		wantError(t, err, name, "move that away")
		if content, err := os.ReadFile(path); string(content) != "mine" {
			t.Errorf("%s now holds %q (%v)", name, content, err)
		}
	}
}

func TestStartReportsANodeThatEnds(t *testing.T) {
	network, err := Open(newOptions(t))
	must(t, err)
	// No node listens, so this ends only because they have exited.
	wantError(t, network.Start(t.Context()), "exit status 3", "no luck", "orderer.log")
	if _, err := os.Stat(network.ManifestPath()); !errors.Is(err, os.ErrNotExist) {
		t.Errorf("a network that is not ready has a network.json: %v", err)
	}
	Kill(network.Nodes...)
	must(t, network.Close())
}

func TestReservationsDoNotOverlap(t *testing.T) {
	first, err := ReservePorts(3)
	must(t, err)
	defer first.Release()
	second := &Ports{Base: first.Base + 2}
	defer second.Release()
	if second.take(1) == nil {
		t.Error("a port was reserved twice")
	}
}

func savedSetup(tb testing.TB) (Options, string, []byte) {
	tb.Helper()
	options := newOptions(tb)
	path := makeNetwork(tb, options).Path(setupFile)
	text, err := os.ReadFile(path)
	must(tb, err)
	return options, path, text
}

func TestSetupFileIsChecked(t *testing.T) {
	options, path, text := savedSetup(t)
	replace := func(old, replacement string) []byte { return bytes.Replace(text, []byte(old), []byte(replacement), 1) }
	for wanted, damaged := range map[string][]byte{
		"unexpected end":             text[:len(text)/2],
		"it has version 2":           replace(`"version": 1`, `"version": 2`),
		"lists no orderer":           replace(`"orderers"`, `"others"`),
		"is not that of a folder":    replace(`"bg1-sl1-n1"`, `"../n1"`),
		"is not a loopback address ": replace("127.0.0.1:", "127.0.0.1"),
	} {
		must(t, os.WriteFile(path, damaged, 0o644))
		_, err := Open(options)
		wantError(t, err, setupFile, wanted, "restore the file")
	}
	savedOnWindows := slices.Concat([]byte("\uFEFF"), bytes.ReplaceAll(text, []byte("\n"), []byte("\r\n")))
	must(t, os.WriteFile(path, savedOnWindows, 0o644))
	makeNetwork(t, options)
}

// Whatever decodes must keep its nodes in the folder and on this machine, and be written back unchanged.
func FuzzDecodeSetup(f *testing.F) {
	_, _, text := savedSetup(f)
	f.Add(text)
	f.Add([]byte(`{"version": 1, "network": {"orderers": [null], "orderer_admins": [{}]}}`))
	f.Fuzz(func(t *testing.T, text []byte) {
		saved, err := decodeSetup(text)
		if err != nil {
			return
		}
		for _, orderer := range saved.Network.Orderers {
			node := &Node{Orderer: orderer, network: &Network{Folder: Folder{Dir: "/net"}}}
			if !strings.HasPrefix(node.Dir(), "/net/nodes") || !netip.MustParseAddrPort(node.Admin).Addr().IsLoopback() {
				t.Fatalf("node %+v was accepted", orderer)
			}
		}
		written, err := json.Marshal(saved)
		must(t, err)
		if again, err := decodeSetup(written); err != nil || !reflect.DeepEqual(again, saved) {
			t.Fatalf("%s does not decode to what wrote it: %v", written, err)
		}
	})
}
