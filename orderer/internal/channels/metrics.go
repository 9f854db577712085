package channels

import "github.com/hyperledger/fabric-lib-go/common/metrics"

type channelMetrics struct {
	status, relation, height metrics.Gauge
	commitTime               metrics.Histogram
	transactions             metrics.Counter
}

func newMetrics(provider metrics.Provider) channelMetrics {
	const statsdFormat = "%{#fqname}.%{channel}"
	labels := []string{"channel"}
	gauge := func(namespace, name, help string) metrics.Gauge {
		return provider.NewGauge(metrics.GaugeOpts{Namespace: namespace, Name: name, Help: help, LabelNames: labels, StatsdFormat: statsdFormat})
	}
	return channelMetrics{
		status:   gauge("participation", "status", "The channel's state on this node: 0 inactive, 1 active, 2 onboarding, 3 failed."),
		relation: gauge("participation", "consensus_relation", "This node's part in the channel: 0 other, 1 consenter, 2 follower."),
		height:   gauge("ledger", "blockchain_height", "Blocks in the ledger."),
		transactions: provider.NewCounter(metrics.CounterOpts{
			Namespace: "consensus", Subsystem: "rcanopus", Name: "transactions_total", Help: "Transactions appended to this node's ledger.",
			LabelNames: labels, StatsdFormat: statsdFormat,
		}),
		commitTime: provider.NewHistogram(metrics.HistogramOpts{
			Namespace: "ledger", Name: "blockstorage_commit_time", Help: "Seconds taken to make appended blocks durable.",
			LabelNames: labels, StatsdFormat: statsdFormat,
		}),
	}
}

func (m channelMetrics) report(name string, status Status, relation Relation) {
	m.status.With("channel", name).Set(map[Status]float64{Active: 1, Onboarding: 2, Failed: 3}[status])
	m.relation.With("channel", name).Set(map[Relation]float64{Consenter: 1, Follower: 2}[relation])
}

func (m channelMetrics) clear(name string) {
	for _, gauge := range []metrics.Gauge{m.status, m.relation, m.height} {
		gauge.With("channel", name).Set(0)
	}
}
