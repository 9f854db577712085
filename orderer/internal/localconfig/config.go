// Package localconfig reads Fabric's orderer.yaml and the ORDERER_* variables.
//
// Every error names the file and line, or the variable, and the setting.
package localconfig

import (
	"cmp"
	"fmt"
	"time"
)

// Config is the settings that mean something here, under Fabric's names.
type Config struct {
	// File is the path of the file that was read.
	File string
	// Ignored lists the keys and variables that were given and have no effect.
	Ignored []string

	General        General
	LedgerLocation string
	Operations     HTTP
	Admin          HTTP
	Metrics        Metrics
	Consensus      Consensus
	// MaxRequestBodySize bounds an upload to the participation API.
	MaxRequestBodySize int

	// origins tells, by key, where a setting was given.
	origins map[string]string
}

// General is the section of that name.
type General struct {
	ListenAddress                  string
	ListenPort                     int
	TLS                            TLS
	Cluster                        Cluster
	Keepalive                      Keepalive
	ConnectionTimeout              time.Duration
	MaxRecvMsgSize, MaxSendMsgSize int
	Throttling                     Throttling
	Authentication                 Authentication
	Profile                        Profile
	LocalMSPDir, LocalMSPID        string
	BCCSP                          BCCSP
	BootstrapMethod                string
}

// TLS is a listener's TLS settings.
type TLS struct {
	Enabled                 bool
	Certificate, PrivateKey string
	ClientAuthRequired      bool
	ClientRootCAs           []string
	TLSHandshakeTimeShift   time.Duration
}

// Cluster is how orderers reach each other.
type Cluster struct {
	ListenAddress                       string
	ListenPort                          int
	ServerCertificate, ServerPrivateKey string
	ClientCertificate, ClientPrivateKey string
	DialTimeout                         time.Duration
	CertExpirationWarningThreshold      time.Duration
	RootCAs                             []string
	TLSHandshakeTimeShift               time.Duration
}

// Separate tells whether the cluster service has a listener of its own.
func (c Cluster) Separate() bool { return c.ListenPort != 0 }

// Keepalive is the gRPC servers' ping settings.
type Keepalive struct{ ServerMinInterval, ServerInterval, ServerTimeout time.Duration }

// Throttling limits Broadcast to Rate envelopes a second, unless that is 0.
type Throttling struct {
	Rate              int
	InactivityTimeout time.Duration
}

// Authentication is the checks that read the clock.
type Authentication struct {
	TimeWindow         time.Duration
	NoExpirationChecks bool
}

// Profile is Go's pprof service.
type Profile struct {
	Enabled bool
	Address string
}

// BCCSP says where the node's signing key is.
type BCCSP struct {
	// Default is SW or PKCS11.
	Default string
	// KeyStore replaces the MSP folder's keystore.
	KeyStore string
	PKCS11   PKCS11
}

// PKCS11 names a hardware token.
type PKCS11 struct {
	Library, Label, Pin, Hash, AltID string
	Security                         int
	// KeyIDs maps a key's SKI, in hex, to its CKA_ID.
	KeyIDs map[string]string
}

// The values of Consensus.Ack.
const (
	AckHeld      = "held"
	AckCommitted = "committed"
)

// Consensus is the section that Fabric leaves to the consenter.
type Consensus struct {
	// Ack says when Broadcast answers: once a group holds the transaction, or once it is in a block.
	Ack string
	// QueryRate is the calls per second that one caller may make to the Guarantees service.
	QueryRate int
}

// HTTP is the admin or the operations listener.
type HTTP struct {
	ListenAddress string
	TLS           TLS
}

// Metrics selects prometheus, statsd or disabled.
type Metrics struct {
	Provider string
	Statsd   Statsd
}

// Statsd is where metrics are pushed to.
type Statsd struct {
	Network, Address, Prefix string
	WriteInterval            time.Duration
}

// Blame puts a setting's name, and where it was given, before err.
func (c *Config) Blame(key string, err error) error {
	return fmt.Errorf("%s: %s: %w", cmp.Or(c.origins[key], fmt.Sprintf("%q", c.File)), key, err)
}

func defaults() *Config {
	return &Config{
		General: General{
			ListenAddress:     "127.0.0.1",
			ListenPort:        7050,
			Cluster:           Cluster{DialTimeout: 5 * time.Second, CertExpirationWarningThreshold: 30 * 24 * time.Hour},
			Keepalive:         Keepalive{ServerMinInterval: time.Minute, ServerInterval: 2 * time.Hour, ServerTimeout: 20 * time.Second},
			ConnectionTimeout: 5 * time.Second,
			MaxRecvMsgSize:    100 << 20,
			MaxSendMsgSize:    100 << 20,
			Throttling:        Throttling{InactivityTimeout: 5 * time.Second},
			Authentication:    Authentication{TimeWindow: 15 * time.Minute},
			Profile:           Profile{Address: "127.0.0.1:6060"},
			LocalMSPDir:       "msp",
			LocalMSPID:        "SampleOrg",
			BCCSP:             BCCSP{Default: "SW", PKCS11: PKCS11{Hash: "SHA2", Security: 256}},
			BootstrapMethod:   "none",
		},
		LedgerLocation:     "/var/hyperledger/production/orderer",
		Operations:         HTTP{ListenAddress: "127.0.0.1:0"},
		Admin:              HTTP{ListenAddress: "127.0.0.1:0"},
		Metrics:            Metrics{Provider: "disabled", Statsd: Statsd{Network: "udp", Address: "127.0.0.1:8125", WriteInterval: 30 * time.Second}},
		Consensus:          Consensus{Ack: AckHeld, QueryRate: 2000},
		MaxRequestBodySize: 1 << 20,
		origins:            map[string]string{},
	}
}
