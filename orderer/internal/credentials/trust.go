package credentials

import (
	"crypto/x509"
	"slices"
	"sync"

	mspproto "github.com/hyperledger/fabric-protos-go-apiv2/msp"
	"google.golang.org/protobuf/proto"

	"github.com/rcanopus/rcanopus/chain/channelconfig"
)

// ClientCAs is the CAs whose clients may connect: a fixed set, and the TLS CAs
// of every organisation in the node's channels.
type ClientCAs struct {
	fixed *x509.CertPool

	mutex   sync.Mutex
	configs []*channelconfig.Config
	pool    *x509.CertPool
}

// NewClientCAs starts from the fixed set.
func NewClientCAs(fixed *x509.CertPool) *ClientCAs { return &ClientCAs{fixed: fixed, pool: fixed} }

// Pool returns the CAs under the given configs. It is cheap while they stay the same.
func (c *ClientCAs) Pool(configs []*channelconfig.Config) *x509.CertPool {
	c.mutex.Lock()
	defer c.mutex.Unlock()
	if !slices.Equal(configs, c.configs) {
		c.configs, c.pool = configs, c.fixed.Clone()
		for _, config := range configs {
			for _, definition := range definitions(config) {
				for _, text := range tlsCAs(definition) {
					c.pool.AppendCertsFromPEM(text)
				}
			}
		}
	}
	return c.pool
}

// definitions returns a config's X.509 MSPs.
func definitions(config *channelconfig.Config) (all []*mspproto.FabricMSPConfig) {
	for _, section := range config.Proto().GetChannelGroup().GetGroups() {
		for _, organisation := range section.GetGroups() {
			outer, inner := &mspproto.MSPConfig{}, &mspproto.FabricMSPConfig{}
			if proto.Unmarshal(organisation.GetValues()["MSP"].GetValue(), outer) == nil && outer.Type == 0 && proto.Unmarshal(outer.Config, inner) == nil {
				all = append(all, inner)
			}
		}
	}
	return all
}

func tlsCAs(definition *mspproto.FabricMSPConfig) [][]byte {
	return slices.Concat(definition.TlsRootCerts, definition.TlsIntermediateCerts)
}
