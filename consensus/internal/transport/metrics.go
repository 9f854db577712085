package transport

import (
	"github.com/hyperledger/fabric-lib-go/common/metrics"
	"github.com/hyperledger/fabric-lib-go/common/metrics/disabled"
)

type meters struct{ sent, received, dropped metrics.Counter }

func newMeters(provider metrics.Provider) meters {
	if provider == nil {
		provider = &disabled.Provider{}
	}
	counter := func(name, help string) metrics.Counter {
		return provider.NewCounter(metrics.CounterOpts{
			Namespace: "consensus", Subsystem: "rcanopus", Name: name, Help: help,
			LabelNames:   []string{"channel", "peer", "class"},
			StatsdFormat: "%{#fqname}.%{channel}.%{peer}.%{class}",
		})
	}
	return meters{
		sent:     counter("transport_sent_bytes", "Bytes sent to another orderer, without gRPC's and TLS's own."),
		received: counter("transport_received_bytes", "Bytes received from another orderer, without gRPC's and TLS's own."),
		dropped:  counter("transport_dropped_messages", "Messages not sent because the other orderer was unreachable or too slow."),
	}
}

func (m meters) with(channel, peer string, class Class) meters {
	labels := []string{"channel", channel, "peer", peer, "class", class.String()}
	return meters{m.sent.With(labels...), m.received.With(labels...), m.dropped.With(labels...)}
}
