package deliver

import "github.com/hyperledger/fabric-lib-go/common/metrics"

type deliverMetrics struct{ opened, closed, received, completed, sent metrics.Counter }

func newMetrics(provider metrics.Provider) deliverMetrics {
	counter := func(name, help string, labels ...string) metrics.Counter {
		format := "%{#fqname}"
		for _, label := range labels {
			format += ".%{" + label + "}"
		}
		return provider.NewCounter(metrics.CounterOpts{Namespace: "deliver", Name: name, Help: help, LabelNames: labels, StatsdFormat: format})
	}
	return deliverMetrics{
		opened:    counter("streams_opened", "Deliver streams opened."),
		closed:    counter("streams_closed", "Deliver streams closed."),
		received:  counter("requests_received", "Seeks received.", "channel", "filtered", "data_type"),
		completed: counter("requests_completed", "Seeks ended.", "channel", "filtered", "data_type", "success"),
		sent:      counter("blocks_sent", "Blocks sent.", "channel", "filtered", "data_type"),
	}
}

// labels are Fabric's, which its peers share; an orderer has only whole blocks.
func labels(channel string, more ...string) []string {
	return append([]string{"channel", channel, "filtered", "false", "data_type", "block"}, more...)
}
