package transport

import (
	"crypto/x509"
	"encoding/binary"
	"errors"
	"fmt"

	"google.golang.org/grpc/credentials"

	"github.com/rcanopus/rcanopus/chain"
	"github.com/rcanopus/rcanopus/consensus/topology"
	"github.com/rcanopus/rcanopus/msp"
)

// The handshake is in a stream's headers, so that no message is read from a
// stranger. The dialler sends a hello and its proof, and the listener its proof:
//
//	hello: version (1) | class (1) | dialler's ID (4) | listener's ID (4) | channel ID
//	proof: a signature on proofContext | side (1) | hello | 32 bytes exported from the TLS session
const (
	protocolVersion = 1

	helloHeader = "rcanopus-hello-bin"
	proofHeader = "rcanopus-proof-bin"

	// The zero byte starts no protobuf message, so a proof cannot pass for anything that Fabric signs.
	proofContext  = "\x00rcanopus transport proof\x00"
	exporterLabel = "EXPORTER-rcanopus-transport"

	helloFixedBytes   = 10
	maxChannelIDBytes = 249
)

// side says who signs, so that neither proof can be reflected as the other.
type side byte

const (
	dialler side = iota
	listener
)

type hello struct {
	class    Class
	from, to topology.NodeID
	channel  string
}

func (h hello) encode() []byte {
	raw := binary.BigEndian.AppendUint32([]byte{protocolVersion, byte(h.class)}, uint32(h.from))
	return append(binary.BigEndian.AppendUint32(raw, uint32(h.to)), h.channel...)
}

func decodeHello(raw []byte) (hello, error) {
	if len(raw) > 0 && raw[0] != protocolVersion {
		return hello{}, fmt.Errorf("the dialler speaks transport version %d and the listener %d; upgrade the older one", raw[0], protocolVersion)
	}
	if len(raw) < helloFixedBytes || len(raw) > helloFixedBytes+maxChannelIDBytes || Class(raw[1]) >= Classes {
		return hello{}, errors.New("the hello is missing or malformed; only RCanopus orderers use this service")
	}
	return hello{
		class:   Class(raw[1]),
		from:    topology.NodeID(binary.BigEndian.Uint32(raw[2:])),
		to:      topology.NodeID(binary.BigEndian.Uint32(raw[6:])),
		channel: string(raw[helloFixedBytes:]),
	}, nil
}

// soleValue returns a header's value, or nothing if it has none or several.
func soleValue(values []string) []byte {
	if len(values) != 1 {
		return nil
	}
	return []byte(values[0])
}

// session is one TLS connection.
type session struct {
	certificates []*x509.Certificate
	binding      []byte
}

func sessionOf(info credentials.AuthInfo) (session, error) {
	tlsInfo, ok := info.(credentials.TLSInfo)
	if !ok {
		return session{}, errors.New("the connection has no TLS; enable it on the listener that orderers dial")
	}
	binding, err := tlsInfo.State.ExportKeyingMaterial(exporterLabel, nil, 32)
	return session{tlsInfo.State.PeerCertificates, binding}, err
}

func (s session) signedBytes(signer side, h hello) []byte {
	message := append([]byte(proofContext), byte(signer))
	return append(append(message, h.encode()...), s.binding...)
}

// member is a Peer, ready to be checked.
type member struct {
	Peer
	trust chain.TLSTrust
}

// checkCertificate ignores host names: the proof, not the certificate, tells which node this is.
func (m member) checkCertificate(s session, usage x509.ExtKeyUsage) error {
	if len(s.certificates) == 0 {
		return fmt.Errorf("node %q showed no TLS certificate; give it one, and have the listener ask for it", m.Name)
	}
	if err := m.trust.Verify(s.certificates, m.TLSRoots, m.TLSIntermediates, usage); err != nil {
		return fmt.Errorf("the TLS certificate of node %q is refused: %w; "+
			"it needs a current one from a TLS CA that the channel config lists for its organisation, or that General.Cluster.RootCAs does", m.Name, err)
	}
	return nil
}

func (m member) checkProof(s session, signer side, h hello, proof []byte) error {
	if err := msp.Verify(m.PublicKey, s.signedBytes(signer, h), proof); err != nil {
		return fmt.Errorf("the other end did not prove to be node %q: %w; "+
			"check that node's MSP identity against the channel config, and that no proxy ends TLS on the way", m.Name, err)
	}
	return nil
}
