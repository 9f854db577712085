package credentials

import (
	"context"
	"crypto/x509"
	"encoding/pem"
	"fmt"
	"slices"
	"time"

	"github.com/hyperledger/fabric-lib-go/common/metrics"

	"github.com/rcanopus/rcanopus/chain/channelconfig"
)

const (
	checkInterval   = time.Minute
	warningInterval = 24 * time.Hour
)

// Expiring is a certificate whose end the operator must see coming.
type Expiring struct {
	role, name, remedy string
	end                time.Time
}

// Own describes one of the node's certificates.
func Own(role string, certificate *x509.Certificate) Expiring {
	return Expiring{role, role + " certificate", "renew it", certificate.NotAfter}
}

// ChannelCAs describes the CAs of all organisations, each under the first channel that has it.
func ChannelCAs(configs []*channelconfig.Config) (all []Expiring) {
	seen := map[[2]string]bool{}
	add := func(role, kind, place string, texts [][]byte) {
		for _, text := range texts {
			block, _ := pem.Decode(text)
			if block == nil || seen[[2]string{role, string(block.Bytes)}] {
				continue
			}
			seen[[2]string{role, string(block.Bytes)}] = true
			if ca, err := x509.ParseCertificate(block.Bytes); err == nil {
				name := fmt.Sprintf("%s %.100q of %s", kind, ca.Subject.CommonName, place)
				all = append(all, Expiring{role, name, "replace it by a config update", ca.NotAfter})
			}
		}
	}
	for _, config := range configs {
		for _, definition := range definitions(config) {
			place := fmt.Sprintf("MSP %.100q in channel %s", definition.Name, config.ChannelID())
			add("channel_ca", "CA", place, slices.Concat(definition.RootCerts, definition.IntermediateCerts))
			add("channel_tls_ca", "TLS CA", place, tlsCAs(definition))
		}
	}
	return all
}

// FirstEnds returns, by role, when the first certificate expires.
func FirstEnds(all []Expiring) map[string]time.Time {
	first := map[string]time.Time{}
	for _, e := range all {
		if end, known := first[e.role]; !known || e.end.Before(end) {
			first[e.role] = e.end
		}
	}
	return first
}

// WatchExpiry reports the first end of each role as a metric, and warns of each
// certificate daily from threshold ahead. It returns when ctx ends.
func WatchExpiry(ctx context.Context, provider metrics.Provider, threshold time.Duration, list func() []Expiring) {
	gauge := provider.NewGauge(metrics.GaugeOpts{
		Namespace: "certificate", Name: "expiration_timestamp_seconds", Help: "When the first certificate in a role expires, in Unix time.",
		LabelNames: []string{"role"}, StatsdFormat: "%{#fqname}.%{role}",
	})
	var quietUntil map[Expiring]time.Time
	for ticks := time.Tick(checkInterval); ; {
		now, all, next := time.Now(), list(), map[Expiring]time.Time{}
		for _, e := range all {
			switch {
			case e.end.Sub(now) > threshold:
			case now.Before(quietUntil[e]):
				next[e] = quietUntil[e]
			default:
				next[e] = now.Add(e.warn(now))
			}
		}
		quietUntil = next
		for role, end := range FirstEnds(all) {
			gauge.With("role", role).Set(float64(end.Unix()))
		}
		select {
		case <-ticks:
		case <-ctx.Done():
			return
		}
	}
}

// warn returns the time until the next warning.
func (e Expiring) warn(now time.Time) time.Duration {
	left, end := e.end.Sub(now), e.end.Format(time.RFC3339)
	if left <= 0 {
		logger.Errorf("The %s expired at %s; %s", e.name, end, e.remedy)
		return warningInterval
	}
	logger.Warnf("The %s expires at %s, in %.1f days; %s", e.name, end, left.Hours()/24, e.remedy)
	return min(warningInterval, left)
}
