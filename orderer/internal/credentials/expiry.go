package credentials

import (
	"context"
	"crypto/x509"
	"time"

	"github.com/hyperledger/fabric-lib-go/common/metrics"
)

const (
	checkInterval   = time.Minute
	warningInterval = 24 * time.Hour
)

// WatchExpiry reports the end of each certificate, by role, as a metric, and
// warns daily from threshold ahead. It returns when ctx ends.
func WatchExpiry(ctx context.Context, provider metrics.Provider, threshold time.Duration, certificates map[string]func() *x509.Certificate) {
	gauge := provider.NewGauge(metrics.GaugeOpts{
		Namespace: "certificate", Name: "expiration_timestamp_seconds", Help: "When one of this node's certificates expires, in Unix time.",
		LabelNames: []string{"role"}, StatsdFormat: "%{#fqname}.%{role}",
	})
	nextWarning := map[string]time.Time{}
	for ticks := time.Tick(checkInterval); ; {
		for role, current := range certificates {
			end, now := current().NotAfter, time.Now()
			gauge.With("role", role).Set(float64(end.Unix()))
			switch left := end.Sub(now); {
			case left > threshold:
				delete(nextWarning, role)
			case now.Before(nextWarning[role]):
			case left > 0:
				nextWarning[role] = now.Add(min(warningInterval, left))
				logger.Warnf("The %s certificate expires at %s, in %.1f days; renew it", role, end.Format(time.RFC3339), left.Hours()/24)
			default:
				nextWarning[role] = now.Add(warningInterval)
				logger.Errorf("The %s certificate expired at %s; renew it", role, end.Format(time.RFC3339))
			}
		}
		select {
		case <-ticks:
		case <-ctx.Done():
			return
		}
	}
}
