package devnet

import (
	"encoding/json"
	"errors"
	"fmt"
	"net/netip"
	"path/filepath"
	"strings"

	"github.com/rcanopus/rcanopus/consensus/topology"
	"github.com/rcanopus/rcanopus/internal/netgen"
	"github.com/rcanopus/rcanopus/internal/textfile"
)

const (
	formatVersion = 1
	maxSetupBytes = 8 << 20
	damagedRemedy = "restore the file, or start a new network in another --dir"
)

// setup is devnet.json.
type setup struct {
	Version      int               `json:"version"`
	Topology     string            `json:"topology"`
	Protocol     topology.Protocol `json:"protocol"`
	PeerProtocol string            `json:"peer_protocol"`
	BasePort     int               `json:"base_port"`
	Network      Manifest          `json:"network"`
}

// check finds what is wrong whether the network is new or resumed.
func (o Options) check() error {
	if o.Topology != "" {
		if _, err := netgen.ParseShape(o.Topology); err != nil {
			return err
		}
	}
	if o.PeerProtocol != "" && o.PeerProtocol != topology.PeerProtocolRaft && o.PeerProtocol != topology.PeerProtocolBFT {
		return fmt.Errorf("peer protocol %q is unknown; use %s or %s", o.PeerProtocol, topology.PeerProtocolRaft, topology.PeerProtocolBFT)
	}
	if o.BasePort < 0 || o.BasePort > maxPort {
		return fmt.Errorf("base port %d is out of range; choose from 1 to %d", o.BasePort, maxPort)
	}
	return nil
}

func readSetup(path string) (*setup, error) {
	text, err := textfile.Read(path, maxSetupBytes)
	if err != nil {
		return nil, err
	}
	saved, err := decodeSetup(text)
	if err != nil {
		return nil, fmt.Errorf("cannot resume from %q: %w; %s", path, err, damagedRemedy)
	}
	return saved, nil
}

func decodeSetup(text []byte) (*setup, error) {
	// A file from before protocol 2 names none.
	saved := setup{Protocol: topology.Protocol1}
	if err := json.Unmarshal(text, &saved); err != nil {
		return nil, err
	}
	if saved.Version != formatVersion {
		return nil, fmt.Errorf("it has version %d and this program reads version %d", saved.Version, formatVersion)
	}
	if len(saved.Network.Orderers) == 0 || len(saved.Network.OrdererAdmins) == 0 {
		return nil, errors.New("it lists no orderer or no orderer admin")
	}
	for _, orderer := range saved.Network.Orderers {
		if !filepath.IsLocal(orderer.Name) {
			return nil, fmt.Errorf("node name %q is not that of a folder in %s", orderer.Name, nodesDir)
		}
		for _, address := range orderer.listeners() {
			if parsed, err := netip.ParseAddrPort(address); err != nil || !parsed.Addr().IsLoopback() {
				return nil, fmt.Errorf("address %q of node %q is not a loopback address with a port", address, orderer.Name)
			}
		}
	}
	return &saved, nil
}

// checkResume refuses options that the saved channel config contradicts.
func (s *setup) checkResume(dir string, options Options) error {
	var differs string
	switch {
	case options.Topology != "" && !strings.EqualFold(options.Topology, s.Topology):
		differs = fmt.Sprintf("--topology %q", s.Topology)
	case options.Protocol != 0 && options.Protocol != s.Protocol:
		differs = fmt.Sprintf("--protocol %d", s.Protocol)
	case options.PeerProtocol != "" && options.PeerProtocol != s.PeerProtocol:
		differs = fmt.Sprintf("--peer-protocol %q", s.PeerProtocol)
	case options.BasePort != 0 && options.BasePort != s.BasePort:
		differs = fmt.Sprintf("--base-port %d", s.BasePort)
	}
	if differs != "" {
		return fmt.Errorf("folder %q holds a network made with %s; leave the flag out to resume it, or give a new network another --dir", dir, differs)
	}
	if err := checkFree(s.Network.Orderers); err != nil {
		return fmt.Errorf("%w; the network in %q cannot change its ports, so stop the program that holds this one", err, dir)
	}
	return nil
}
