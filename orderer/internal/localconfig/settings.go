package localconfig

import (
	"errors"
	"fmt"
	"math"
	"net"
	"regexp"
	"strconv"
	"strings"
	"time"

	"go.yaml.in/yaml/v3"
)

// A setter stores a value that is not empty. As in Fabric, zero keeps the default.
type setter func(*yaml.Node) error

// settings binds each key to its field of c.
func (c *Config) settings() map[string]setter {
	g := &c.General
	all := map[string]setter{
		"General.ListenAddress":                          text(&g.ListenAddress),
		"General.ListenPort":                             number(&g.ListenPort, math.MaxUint16),
		"General.ConnectionTimeout":                      duration(&g.ConnectionTimeout),
		"General.MaxRecvMsgSize":                         size(&g.MaxRecvMsgSize),
		"General.MaxSendMsgSize":                         size(&g.MaxSendMsgSize),
		"General.LocalMSPDir":                            text(&g.LocalMSPDir),
		"General.LocalMSPID":                             text(&g.LocalMSPID),
		"General.BootstrapMethod":                        choice(&g.BootstrapMethod, "none", "file"),
		"General.Cluster.ListenAddress":                  text(&g.Cluster.ListenAddress),
		"General.Cluster.ListenPort":                     number(&g.Cluster.ListenPort, math.MaxUint16),
		"General.Cluster.ServerCertificate":              text(&g.Cluster.ServerCertificate),
		"General.Cluster.ServerPrivateKey":               text(&g.Cluster.ServerPrivateKey),
		"General.Cluster.ClientCertificate":              text(&g.Cluster.ClientCertificate),
		"General.Cluster.ClientPrivateKey":               text(&g.Cluster.ClientPrivateKey),
		"General.Cluster.DialTimeout":                    duration(&g.Cluster.DialTimeout),
		"General.Cluster.CertExpirationWarningThreshold": duration(&g.Cluster.CertExpirationWarningThreshold),
		"General.Cluster.RootCAs":                        list(&g.Cluster.RootCAs),
		"General.Cluster.TLSHandshakeTimeShift":          duration(&g.Cluster.TLSHandshakeTimeShift),
		"General.Keepalive.ServerMinInterval":            duration(&g.Keepalive.ServerMinInterval),
		"General.Keepalive.ServerInterval":               duration(&g.Keepalive.ServerInterval),
		"General.Keepalive.ServerTimeout":                duration(&g.Keepalive.ServerTimeout),
		"General.Throttling.Rate":                        number(&g.Throttling.Rate, math.MaxInt32),
		"General.Throttling.InactivityTimeout":           duration(&g.Throttling.InactivityTimeout),
		"General.Authentication.TimeWindow":              duration(&g.Authentication.TimeWindow),
		"General.Authentication.NoExpirationChecks":      flag(&g.Authentication.NoExpirationChecks),
		"General.Profile.Enabled":                        flag(&g.Profile.Enabled),
		"General.Profile.Address":                        address(&g.Profile.Address),
		"General.BCCSP.Default":                          choice(&g.BCCSP.Default, "SW", "PKCS11"),
		"General.BCCSP.SW.FileKeyStore.KeyStore":         text(&g.BCCSP.KeyStore),
		"General.BCCSP.PKCS11.Library":                   text(&g.BCCSP.PKCS11.Library),
		"General.BCCSP.PKCS11.Label":                     text(&g.BCCSP.PKCS11.Label),
		"General.BCCSP.PKCS11.Pin":                       text(&g.BCCSP.PKCS11.Pin),
		"General.BCCSP.PKCS11.Hash":                      choice(&g.BCCSP.PKCS11.Hash, "SHA2", "SHA3"),
		"General.BCCSP.PKCS11.Security":                  number(&g.BCCSP.PKCS11.Security, 384),
		"General.BCCSP.PKCS11.AltID":                     text(&g.BCCSP.PKCS11.AltID),
		"General.BCCSP.PKCS11.KeyIDs":                    keyIDs(&g.BCCSP.PKCS11.KeyIDs),
		"FileLedger.Location":                            text(&c.LedgerLocation),
		"Operations.ListenAddress":                       address(&c.Operations.ListenAddress),
		"Admin.ListenAddress":                            address(&c.Admin.ListenAddress),
		"Metrics.Provider":                               choice(&c.Metrics.Provider, "disabled", "prometheus", "statsd"),
		"Metrics.Statsd.Network":                         choice(&c.Metrics.Statsd.Network, "udp", "udp4", "udp6", "tcp", "tcp4", "tcp6"),
		"Metrics.Statsd.Address":                         address(&c.Metrics.Statsd.Address),
		"Metrics.Statsd.WriteInterval":                   duration(&c.Metrics.Statsd.WriteInterval),
		"Metrics.Statsd.Prefix":                          text(&c.Metrics.Statsd.Prefix),
		"Consensus.Ack":                                  choice(&c.Consensus.Ack, AckHeld, AckCommitted),
		"Consensus.QueryRate":                            number(&c.Consensus.QueryRate, math.MaxInt32),
		"ChannelParticipation.MaxRequestBodySize":        size(&c.MaxRequestBodySize),
	}
	for section, tls := range c.tlsSections() {
		all[section+".Enabled"] = flag(&tls.Enabled)
		all[section+".Certificate"] = text(&tls.Certificate)
		all[section+".PrivateKey"] = text(&tls.PrivateKey)
		all[section+".ClientAuthRequired"] = flag(&tls.ClientAuthRequired)
		all[section+".ClientRootCAs"] = list(&tls.ClientRootCAs)
		all[section+".TLSHandshakeTimeShift"] = duration(&tls.TLSHandshakeTimeShift)
	}
	return all
}

func (c *Config) tlsSections() map[string]*TLS {
	return map[string]*TLS{"General.TLS": &c.General.TLS, "Operations.TLS": &c.Operations.TLS, "Admin.TLS": &c.Admin.TLS}
}

// meaningless is the keys and whole sections of Fabric's that have no effect here.
var meaningless = []string{
	"General.TLS.RootCAs", "Operations.TLS.RootCAs", "Admin.TLS.RootCAs",
	"General.Cluster.RPCTimeout", "General.Cluster.SendBufferSize",
	"General.Cluster.ReplicationBufferSize", "General.Cluster.ReplicationPullTimeout", "General.Cluster.ReplicationRetryTimeout",
	"General.Cluster.ReplicationMaxRetries", "General.Cluster.ReplicationPolicy",
	"General.Backoff", "General.GenesisMethod", "General.GenesisFile", "General.BootstrapFile",
	"General.BCCSP.SW.Hash", "General.BCCSP.SW.Security",
	"General.BCCSP.PKCS11.FileKeyStore", "General.BCCSP.PKCS11.SoftwareVerify", "General.BCCSP.PKCS11.Immutable",
	"FileLedger.Prefix", "ChannelParticipation.Enabled", "Debug", "Consensus.WALDir", "Consensus.SnapDir", "Kafka",
}

func scalar(set func(string) error) setter {
	return func(node *yaml.Node) error {
		if node.Kind != yaml.ScalarNode {
			return errors.New("takes one value, not a list or a section")
		}
		return set(strings.TrimSpace(node.Value))
	}
}

func text(field *string) setter {
	return scalar(func(value string) error {
		*field = value
		return nil
	})
}

func choice(field *string, allowed ...string) setter {
	return scalar(func(value string) error {
		for _, name := range allowed {
			if strings.EqualFold(name, value) {
				*field = name
				return nil
			}
		}
		return fmt.Errorf("%.80q is not known; write one of %s", value, strings.Join(allowed, ", "))
	})
}

func flag(field *bool) setter {
	return scalar(func(value string) error {
		switch strings.ToLower(value) {
		case "true", "t", "yes", "on", "1":
			*field = true
		case "false", "f", "no", "off", "0":
			*field = false
		default:
			return fmt.Errorf("%.80q is not a truth value; write true or false", value)
		}
		return nil
	})
}

func number(field *int, limit int) setter {
	return scalar(func(value string) error {
		n, err := strconv.Atoi(value)
		if err != nil || n < 0 || n > limit {
			return fmt.Errorf("%.80q is out of place; write a whole number from 0 to %d", value, limit)
		}
		if n > 0 {
			*field = n
		}
		return nil
	})
}

var sizeForm = regexp.MustCompile(`^(?i)([0-9]{1,10})[\s\pZ]*(?:([kmg])i?)?b?$`)

func size(field *int) setter {
	return scalar(func(value string) error {
		parts := sizeForm.FindStringSubmatch(value)
		if parts == nil {
			return fmt.Errorf("%.80q is not a size; write a whole number of bytes, KB, MB or GB, such as 1 MB", value)
		}
		shift := map[string]int{"k": 10, "m": 20, "g": 30}[strings.ToLower(parts[2])]
		n, err := strconv.Atoi(parts[1])
		if err != nil || n > math.MaxInt32>>shift {
			return fmt.Errorf("%q is too large; stay under 2 GB", value)
		}
		if n > 0 {
			*field = n << shift
		}
		return nil
	})
}

func duration(field *time.Duration) setter {
	return scalar(func(value string) error {
		d, err := time.ParseDuration(value)
		if err != nil || d < 0 {
			return fmt.Errorf("%.80q is not a length of time; write a number with a unit, such as 500ms, 30s, 15m or 2h", value)
		}
		if d > 0 {
			*field = d
		}
		return nil
	})
}

func address(field *string) setter {
	return scalar(func(value string) error {
		if _, _, err := net.SplitHostPort(value); err != nil {
			return fmt.Errorf("%.80q is not an address; write host:port, such as 127.0.0.1:8443", value)
		}
		*field = value
		return nil
	})
}

// items reads a YAML list, or one value, or "[a, b]" as variables give lists.
func items(node *yaml.Node) []*yaml.Node {
	if node.Kind == yaml.SequenceNode {
		return node.Content
	}
	value := strings.TrimSpace(node.Value)
	if !strings.HasPrefix(value, "[") || !strings.HasSuffix(value, "]") {
		return []*yaml.Node{node}
	}
	var nodes []*yaml.Node
	for item := range strings.SplitSeq(value[1:len(value)-1], ",") {
		nodes = append(nodes, &yaml.Node{Kind: yaml.ScalarNode, Value: item})
	}
	return nodes
}

func list(field *[]string) setter {
	return func(node *yaml.Node) error {
		for _, item := range items(node) {
			if item = resolve(item); item.Kind != yaml.ScalarNode {
				return errors.New("takes a list of paths, such as [tls/ca.crt]")
			}
			if !isEmpty(item) {
				*field = append(*field, strings.TrimSpace(item.Value))
			}
		}
		return nil
	}
}

func keyIDs(field *map[string]string) setter {
	return func(node *yaml.Node) error {
		*field = map[string]string{}
		for _, item := range items(node) {
			item = resolve(item)
			pair := map[string]string{}
			if words := strings.Fields(item.Value); len(words) == 2 {
				pair["ski"], pair["id"] = words[0], words[1]
			}
			for i := 0; item.Kind == yaml.MappingNode && i+1 < len(item.Content); i += 2 {
				pair[strings.ToLower(item.Content[i].Value)] = resolve(item.Content[i+1]).Value
			}
			if pair["ski"] == "" || pair["id"] == "" {
				return errors.New("each entry needs an SKI and an ID")
			}
			(*field)[pair["ski"]] = pair["id"]
		}
		return nil
	}
}
