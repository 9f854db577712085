package broadcast

import (
	"time"

	"github.com/hyperledger/fabric-lib-go/common/metrics"
	"github.com/hyperledger/fabric-protos-go-apiv2/common"
)

type broadcastMetrics struct {
	processed         metrics.Counter
	validate, enqueue metrics.Histogram
}

func newMetrics(provider metrics.Provider) broadcastMetrics {
	const statsdFormat = "%{#fqname}.%{channel}.%{type}.%{status}"
	labels := []string{"channel", "type", "status"}
	histogram := func(name, help string) metrics.Histogram {
		return provider.NewHistogram(metrics.HistogramOpts{Namespace: "broadcast", Name: name, Help: help, LabelNames: labels, StatsdFormat: statsdFormat})
	}
	return broadcastMetrics{
		processed: provider.NewCounter(metrics.CounterOpts{
			Namespace: "broadcast", Name: "processed_count", Help: "Envelopes answered.", LabelNames: labels, StatsdFormat: statsdFormat,
		}),
		validate: histogram("validate_duration", "Seconds taken to check an envelope."),
		enqueue:  histogram("enqueue_duration", "Seconds from handing an envelope to the consenter to its answer."),
	}
}

// observe takes no label value from the client, who could make series without end.
func (m broadcastMetrics) observe(r *request, status common.Status) {
	channel, headerType := "unknown", "unknown"
	if r.channel != nil {
		channel = r.channel.Name
		if name, known := common.HeaderType_name[r.envelope.Header.Type]; known {
			headerType = name
		}
	}
	labels := []string{"channel", channel, "type", headerType, "status", status.String()}
	m.processed.With(labels...).Add(1)
	m.validate.With(labels...).Observe(r.checkTime.Seconds())
	if !r.admittedAt.IsZero() {
		m.enqueue.With(labels...).Observe(time.Since(r.admittedAt).Seconds())
	}
}
