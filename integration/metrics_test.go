package integration

import (
	"fmt"
	"net/http"

	prometheus "github.com/prometheus/client_model/go"
	"github.com/prometheus/common/expfmt"

	"github.com/rcanopus/rcanopus/internal/devnet"
)

var scraper = &http.Client{Transport: &http.Transport{DisableKeepAlives: true}}

// metrics is a node's consenter metrics for the channel, without the prefix.
// Those with an outcome label are named as in "cycles_total/assisted".
type metrics map[string]float64

const consenterPrefix = "consensus_rcanopus_"

func (n *network) families(node *devnet.Node) (map[string]*prometheus.MetricFamily, error) {
	request, err := http.NewRequestWithContext(n.ctx, http.MethodGet, "http://"+node.Operations+"/metrics", nil)
	if err != nil {
		return nil, err
	}
	response, err := scraper.Do(request)
	if err != nil {
		return nil, err
	}
	defer response.Body.Close()
	families, err := new(expfmt.TextParser).TextToMetricFamilies(response.Body)
	if err != nil {
		return nil, fmt.Errorf("metrics of node %s (%s): %w", node.Name, response.Status, err)
	}
	return families, nil
}

// counter adds up those samples of one of the consenter's counters whose labels are as wanted.
func (n *network) counter(node *devnet.Node, name string, wanted func(labels map[string]string) bool) (sum float64) {
	n.tb.Helper()
	families, err := n.families(node)
	must(n.tb, err)
	for _, sample := range families[consenterPrefix+name].GetMetric() {
		labels := map[string]string{}
		for _, label := range sample.GetLabel() {
			labels[label.GetName()] = label.GetValue()
		}
		if wanted(labels) {
			sum += sample.GetCounter().GetValue()
		}
	}
	return sum
}

func (n *network) scrape(node *devnet.Node) (metrics, error) {
	families, err := n.families(node)
	if err != nil {
		return nil, err
	}
	values := metrics{}
	for _, name := range []string{
		"is_monitor", "group_leader", "elections_total", "leader_changes_total", "cycle",
		"cycles_total", "active_groups", "catching_up", "caught_up_blocks_total",
	} {
		for _, sample := range families[consenterPrefix+name].GetMetric() {
			key := name
			for _, label := range sample.GetLabel() {
				if label.GetName() == "outcome" {
					key += "/" + label.GetValue()
				}
			}
			values[key] = sample.GetGauge().GetValue() + sample.GetCounter().GetValue()
		}
	}
	return values, nil
}

func (n *network) metrics(node *devnet.Node) metrics {
	n.tb.Helper()
	values, err := n.scrape(node)
	must(n.tb, err)
	return values
}

// awaitMetric waits until a node's metric is as wanted.
func (n *network) awaitMetric(node *devnet.Node, name string, wanted func(float64) bool) {
	n.tb.Helper()
	await(n.ctx, n.tb, func() error {
		values, err := n.scrape(node)
		if err == nil && !wanted(values[name]) {
			err = fmt.Errorf("metric %s of node %s stays at %v", name, node.Name, values[name])
		}
		return err
	})
}

// totals adds up the metrics of the running nodes.
func (n *network) totals() metrics {
	n.tb.Helper()
	sums := metrics{}
	for _, node := range n.running() {
		for name, value := range n.metrics(node) {
			sums[name] += value
		}
	}
	return sums
}
