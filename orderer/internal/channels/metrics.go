package channels

import "github.com/hyperledger/fabric-lib-go/common/metrics"

type channelMetrics struct {
	status, relation, height metrics.Gauge
	commitTime               metrics.Histogram
}

func newMetrics(provider metrics.Provider) channelMetrics {
	const statsdFormat = "%{#fqname}.%{channel}"
	labels := []string{"channel"}
	gauge := func(namespace, name, help string) metrics.Gauge {
		return provider.NewGauge(metrics.GaugeOpts{Namespace: namespace, Name: name, Help: help, LabelNames: labels, StatsdFormat: statsdFormat})
	}
	return channelMetrics{
		status:   gauge("participation", "status", "The channel's state on this node: 0 inactive, 1 active, 3 failed."),
		relation: gauge("participation", "consensus_relation", "This node's part in the channel: 1 consenter, 0 other."),
		height:   gauge("ledger", "blockchain_height", "Blocks in the ledger."),
		commitTime: provider.NewHistogram(metrics.HistogramOpts{
			Namespace: "ledger", Name: "blockstorage_commit_time", Help: "Seconds taken to make appended blocks durable.",
			LabelNames: labels, StatsdFormat: statsdFormat,
		}),
	}
}

func (m channelMetrics) report(name string, status Status, height uint64) {
	m.status.With("channel", name).Set(map[Status]float64{Active: 1, Failed: 3}[status])
	m.relation.With("channel", name).Set(map[Status]float64{Active: 1}[status])
	m.height.With("channel", name).Set(float64(height))
}
