package operations

import (
	"context"
	"fmt"
	"net"
	"strings"
	"sync"
	"time"

	kitstatsd "github.com/go-kit/kit/metrics/statsd"
	"github.com/hyperledger/fabric-lib-go/common/flogging"
	logmetrics "github.com/hyperledger/fabric-lib-go/common/flogging/metrics"
	"github.com/hyperledger/fabric-lib-go/common/metrics"
	"github.com/hyperledger/fabric-lib-go/common/metrics/disabled"
	"github.com/hyperledger/fabric-lib-go/common/metrics/prometheus"
	"github.com/hyperledger/fabric-lib-go/common/metrics/statsd"
	"github.com/hyperledger/fabric-lib-go/common/metrics/statsd/goruntime"

	"github.com/rcanopus/rcanopus/internal/version"
	"github.com/rcanopus/rcanopus/orderer/internal/localconfig"
)

// NewMetrics returns the process's metrics provider. Pushing to statsd ends with ctx.
func NewMetrics(ctx context.Context, config localconfig.Metrics) metrics.Provider {
	var provider metrics.Provider
	switch config.Provider {
	case "prometheus":
		provider = &registeredOnce{provider: &prometheus.Provider{}}
	case "statsd":
		provider = startStatsd(ctx, config.Statsd)
	default:
		return &disabled.Provider{}
	}
	flogging.SetObserver(logmetrics.NewObserver(provider))
	provider.NewGauge(metrics.GaugeOpts{
		Name: "fabric_version", Help: "The orderer's release.", LabelNames: []string{"version"}, StatsdFormat: "%{#fqname}.%{version}",
	}).With("version", version.Version).Set(1)
	return provider
}

func startStatsd(ctx context.Context, config localconfig.Statsd) metrics.Provider {
	prefix := config.Prefix
	if prefix != "" && !strings.HasSuffix(prefix, ".") {
		prefix += "."
	}
	buffer := kitstatsd.New(prefix, statsdLog{})
	provider := &statsd.Provider{Statsd: buffer}
	collector := goruntime.NewCollector(provider)
	go func() {
		sink := &statsdSink{config: config}
		defer sink.hangUp()
		for ticks := time.Tick(config.WriteInterval); ; {
			select {
			case <-ticks:
				collector.Publish(goruntime.CollectStats())
				if _, err := buffer.WriteTo(sink); err != nil {
					logger.Warnf("Cannot send metrics to Metrics.Statsd.Address: %v", err)
					sink.hangUp()
				}
			case <-ctx.Done():
				return
			}
		}
	}()
	return provider
}

type statsdLog struct{}

func (statsdLog) Log(pairs ...any) error {
	logger.Warn(pairs...)
	return nil
}

// statsdSink dials on demand, so that a statsd server that is down costs only its metrics.
type statsdSink struct {
	config localconfig.Statsd
	conn   net.Conn
}

func (s *statsdSink) Write(line []byte) (n int, err error) {
	if s.conn == nil {
		if s.conn, err = net.DialTimeout(s.config.Network, s.config.Address, s.config.WriteInterval); err != nil {
			return 0, err
		}
	}
	if err := s.conn.SetWriteDeadline(time.Now().Add(s.config.WriteInterval)); err != nil {
		return 0, err
	}
	return s.conn.Write(line)
}

func (s *statsdSink) hangUp() {
	if s.conn != nil {
		s.conn.Close()
		s.conn = nil
	}
}

// registeredOnce lets each channel ask for the same metric; Prometheus panics at a second registration.
type registeredOnce struct {
	provider   metrics.Provider
	counters   cache[metrics.Counter]
	gauges     cache[metrics.Gauge]
	histograms cache[metrics.Histogram]
}

func (r *registeredOnce) NewCounter(o metrics.CounterOpts) metrics.Counter {
	return r.counters.get(o.Namespace, o.Subsystem, o.Name, func() metrics.Counter { return r.provider.NewCounter(o) })
}

func (r *registeredOnce) NewGauge(o metrics.GaugeOpts) metrics.Gauge {
	return r.gauges.get(o.Namespace, o.Subsystem, o.Name, func() metrics.Gauge { return r.provider.NewGauge(o) })
}

func (r *registeredOnce) NewHistogram(o metrics.HistogramOpts) metrics.Histogram {
	return r.histograms.get(o.Namespace, o.Subsystem, o.Name, func() metrics.Histogram { return r.provider.NewHistogram(o) })
}

type cache[Metric any] struct {
	mutex sync.Mutex
	made  map[string]Metric
}

func (c *cache[Metric]) get(namespace, subsystem, name string, create func() Metric) Metric {
	c.mutex.Lock()
	defer c.mutex.Unlock()
	key := fmt.Sprintf("%s/%s/%s", namespace, subsystem, name)
	if c.made == nil {
		c.made = map[string]Metric{}
	}
	if _, ok := c.made[key]; !ok {
		c.made[key] = create()
	}
	return c.made[key]
}
