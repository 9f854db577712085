package server

import (
	"cmp"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"time"

	"github.com/rcanopus/rcanopus/chain"
	"github.com/rcanopus/rcanopus/chain/channelconfig"
	"github.com/rcanopus/rcanopus/orderer/internal/credentials"
	"github.com/rcanopus/rcanopus/orderer/internal/localconfig"
)

// cipherSuites is those of Fabric's TLS 1.2 suites that have forward secrecy.
var cipherSuites = []uint16{
	tls.TLS_ECDHE_ECDSA_WITH_AES_128_GCM_SHA256, tls.TLS_ECDHE_ECDSA_WITH_AES_256_GCM_SHA384,
	tls.TLS_ECDHE_RSA_WITH_AES_128_GCM_SHA256, tls.TLS_ECDHE_RSA_WITH_AES_256_GCM_SHA384,
}

// loadPair reads the pair in the settings PREFIXCertificate and PREFIXPrivateKey, and watches its expiry.
func (s *server) loadPair(role, prefix, certificatePath, keyPath string) (*credentials.KeyPair, error) {
	pair, err := credentials.LoadKeyPair(certificatePath, keyPath)
	switch {
	case errors.As(err, new(credentials.KeyError)):
		return nil, s.config.Blame(prefix+"PrivateKey", err)
	case err != nil:
		return nil, s.config.Blame(prefix+"Certificate", err)
	}
	s.certificates[role] = func() *x509.Certificate { return pair.Current().Leaf }
	return pair, nil
}

func serverTLS(pair *credentials.KeyPair, clientAuth tls.ClientAuthType) *tls.Config {
	return &tls.Config{
		MinVersion:     tls.VersionTLS12,
		CipherSuites:   cipherSuites,
		ClientAuth:     clientAuth,
		GetCertificate: func(*tls.ClientHelloInfo) (*tls.Certificate, error) { return pair.Current(), nil },
		// A resumed session would outlive a renewed certificate or a dropped CA.
		SessionTicketsDisabled: true,
	}
}

// sectionTLS returns a listener's TLS config, or nil if TLS is off. Unless the
// section requires client certificates, they are treated as optional says.
func (s *server) sectionTLS(role, section string, settings localconfig.TLS, optional tls.ClientAuthType) (*tls.Config, *credentials.KeyPair, error) {
	if !settings.Enabled {
		return nil, nil, nil
	}
	pair, err := s.loadPair(role, section+".", settings.Certificate, settings.PrivateKey)
	if err != nil {
		return nil, nil, err
	}
	config := serverTLS(pair, optional)
	config.Time = func() time.Time { return time.Now().Add(-settings.TLSHandshakeTimeShift) }
	if settings.ClientAuthRequired {
		config.ClientAuth = tls.RequireAndVerifyClientCert
	}
	if config.ClientAuth == tls.RequestClientCert {
		return config, pair, nil
	}
	config.ClientCAs = x509.NewCertPool()
	roots, err := s.readCAs(section+".ClientRootCAs", settings.ClientRootCAs)
	for _, root := range roots {
		config.ClientCAs.AddCert(root)
	}
	return config, pair, err
}

// readCAs reads the files that setting key lists.
func (s *server) readCAs(key string, paths []string) (all []*x509.Certificate, err error) {
	for _, path := range paths {
		roots, err := credentials.ReadCertificates(path)
		if err != nil {
			return nil, s.config.Blame(key, err)
		}
		all = append(all, roots...)
	}
	return all, nil
}

func (s *server) channelConfigs() (configs []*channelconfig.Config) {
	for _, channel := range s.registry.List() {
		if channel.Ledger != nil {
			configs = append(configs, channel.Ledger.Config())
		}
	}
	return configs
}

// expiring lists the node's own certificates, and its channels' CAs.
func (s *server) expiring() []credentials.Expiring {
	all := credentials.ChannelCAs(s.channelConfigs())
	for role, current := range s.certificates {
		all = append(all, credentials.Own(role, current()))
	}
	return all
}

// trustChannels makes a listener accept the TLS CAs of the channels' organisations as well.
func (s *server) trustChannels(config *tls.Config) {
	base, authorities := config.Clone(), credentials.NewClientCAs(config.ClientCAs)
	config.GetConfigForClient = func(*tls.ClientHelloInfo) (*tls.Config, error) {
		current := base.Clone()
		current.ClientCAs = authorities.Pool(s.channelConfigs())
		return current, nil
	}
}

// tlsConfigs is the TLS of every listener; nil where a listener has none or is absent.
type tlsConfigs struct {
	general, cluster, admin, operations *tls.Config
	// client is what this node shows to other orderers; nil if they cannot reach it.
	client *credentials.KeyPair
	trust  chain.TLSTrust
}

func (s *server) loadTLS() (t tlsConfigs, err error) {
	general, cluster := s.config.General, s.config.General.Cluster
	// Other orderers must be able to show a certificate, which is for the consenter to check.
	if t.general, t.client, err = s.sectionTLS("tls", "General.TLS", general.TLS, tls.RequestClientCert); err != nil {
		return t, err
	}
	t.trust.TimeShift = cmp.Or(cluster.TLSHandshakeTimeShift, general.TLS.TLSHandshakeTimeShift)
	if t.general != nil || cluster.Separate() {
		if t.trust.Roots, err = s.readCAs("General.Cluster.RootCAs", cluster.RootCAs); err != nil {
			return t, err
		}
	}
	if t.general != nil && !cluster.Separate() {
		t.general.NextProtos = []string{chain.ClusterProtocol}
	}
	if t.general != nil && general.TLS.ClientAuthRequired {
		s.trustChannels(t.general)
	}
	if cluster.Separate() {
		if t.client, err = s.loadPair("cluster_server", "General.Cluster.Server", cluster.ServerCertificate, cluster.ServerPrivateKey); err != nil {
			return t, err
		}
		t.cluster = serverTLS(t.client, tls.RequireAnyClientCert)
		t.cluster.NextProtos = []string{chain.ClusterProtocol}
	}
	if t.client != nil && cluster.ClientCertificate != "" {
		if t.client, err = s.loadPair("cluster_client", "General.Cluster.Client", cluster.ClientCertificate, cluster.ClientPrivateKey); err != nil {
			return t, err
		}
	}
	if t.admin, _, err = s.sectionTLS("admin", "Admin.TLS", s.config.Admin.TLS, tls.RequireAndVerifyClientCert); err != nil {
		return t, err
	}
	t.operations, _, err = s.sectionTLS("operations", "Operations.TLS", s.config.Operations.TLS, tls.VerifyClientCertIfGiven)
	return t, err
}
