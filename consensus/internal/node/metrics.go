package node

import (
	"time"

	"github.com/hyperledger/fabric-lib-go/common/metrics"
	"github.com/hyperledger/fabric-lib-go/common/metrics/disabled"
)

// Metrics are those of all the channels of a process.
type Metrics struct {
	monitor, groupLeader, cycle, activeGroups, catchingUp     metrics.Gauge
	elections, leaderChanges, cycles, caughtUp, equivocations metrics.Counter
	canOrder, groups, openCycles, heldBytes, logBytes         metrics.Gauge
	silentNodes, spareSuperleaves                             metrics.Gauge
	cycleTime                                                 metrics.Histogram
	// stock is by peer protocol.
	stock map[string]stockGauges
}

// stockGauges mean the same as in Fabric's consenters, and so keep their names.
type stockGauges struct{ clusterSize, lastBlock metrics.Gauge }

// NewMetrics registers the metrics, which a provider allows once.
func NewMetrics(provider metrics.Provider) *Metrics {
	const namespace, subsystem, format = "consensus", "rcanopus", "%{#fqname}.%{channel}"
	gaugeOf := func(subsystem, name, help string) metrics.Gauge {
		return provider.NewGauge(metrics.GaugeOpts{
			Namespace: namespace, Subsystem: subsystem, Name: name, Help: help, LabelNames: []string{"channel"}, StatsdFormat: format,
		})
	}
	gauge := func(name, help string) metrics.Gauge { return gaugeOf(subsystem, name, help) }
	stock := map[string]stockGauges{}
	for _, protocol := range []string{"etcdraft", "BFT"} {
		stock[protocol] = stockGauges{
			gaugeOf(protocol, "cluster_size", "Nodes in the channel's topology."),
			gaugeOf(protocol, "committed_block_number", "The number of the last block that this node has committed."),
		}
	}
	counter := func(name, help string, labels ...string) metrics.Counter {
		options := metrics.CounterOpts{
			Namespace: namespace, Subsystem: subsystem, Name: name, Help: help, LabelNames: append([]string{"channel"}, labels...), StatsdFormat: format,
		}
		for _, label := range labels {
			options.StatsdFormat += ".%{" + label + "}"
		}
		return provider.NewCounter(options)
	}
	return &Metrics{
		monitor:       gauge("is_monitor", "1 if this node is its superleaf's monitor."),
		groupLeader:   gauge("group_leader", "On a monitor, the ID of the superleaf that leads its group; else 0."),
		cycle:         gauge("cycle", "The last cycle that this node has committed."),
		activeGroups:  gauge("active_groups", "The groups that take part in the next cycle."),
		catchingUp:    gauge("catching_up", "1 while this node pulls blocks from others."),
		elections:     counter("elections_total", "Raft terms in which this node saw a monitor."),
		leaderChanges: counter("leader_changes_total", "Changes of the group's leader that this node saw as monitor."),
		cycles:        counter("cycles_total", "Cycles that this node executed, by kind of outcome: unassisted or assisted.", "outcome"),
		caughtUp:      counter("caught_up_blocks_total", "Blocks that this node pulled from others."),
		equivocations: counter("equivocations_total", "Transactions dropped because the ledger has another payload with their creator and nonce."),

		canOrder:         gauge("can_order", "1 while this node takes transactions."),
		groups:           gauge("groups", "The groups in the channel's topology."),
		openCycles:       gauge("open_cycles", "Cycles that have begun, and are not yet in this node's ledger."),
		heldBytes:        gauge("held_bytes", "The size of the records and transaction blocks in memory."),
		logBytes:         gauge("log_bytes", "The size of the superleaf's log on this node's disk."),
		silentNodes:      gauge("silent_nodes", "On a monitor, the nodes of its group that it does not hear; else 0."),
		spareSuperleaves: gauge("spare_superleaves", "On a monitor, the superleaves of its group that it hears, less the quorum; else 0."),
		cycleTime: provider.NewHistogram(metrics.HistogramOpts{
			Namespace: namespace, Subsystem: subsystem, Name: "cycle_duration_seconds", LabelNames: []string{"channel"}, StatsdFormat: format,
			Help: "From when this node learns of a cycle until its ledger has it.",
		}),
		stock: stock,
	}
}

// meter keeps one channel's metrics up to date. It reports only changes.
type meter struct {
	monitor, groupLeader, cycle, activeGroups, catchingUp level
	elections, unassisted, assisted, caughtUp             tally
	leaderChanges, equivocations                          metrics.Counter
	canOrder, groups, openCycles, heldBytes, logBytes     level
	silentNodes, spareSuperleaves                         level
	cycleTime                                             metrics.Histogram
	stock                                                 map[string]stockGauges
}

type level struct {
	gauge metrics.Gauge
	value float64
}

func (l *level) set(value uint64) { l.setSigned(float64(value)) }

func (l *level) setSigned(value float64) {
	if value != l.value {
		l.value = value
		l.gauge.Set(value)
	}
}

// tally follows a count that begins again with each life of the node.
type tally struct {
	counter metrics.Counter
	count   uint64
}

func (t *tally) set(count uint64) {
	if count > t.count {
		t.counter.Add(float64(count - t.count))
	}
	t.count = count
}

func (m *Metrics) of(channelID string) *meter {
	if m == nil {
		m = NewMetrics(&disabled.Provider{})
	}
	levelOf := func(gauge metrics.Gauge) level {
		gauge = gauge.With("channel", channelID)
		gauge.Set(0)
		return level{gauge: gauge}
	}
	tallyOf := func(counter metrics.Counter, labels ...string) tally {
		counter = counter.With(append([]string{"channel", channelID}, labels...)...)
		counter.Add(0)
		return tally{counter: counter}
	}
	return &meter{
		monitor: levelOf(m.monitor), groupLeader: levelOf(m.groupLeader), cycle: levelOf(m.cycle),
		activeGroups: levelOf(m.activeGroups), catchingUp: levelOf(m.catchingUp),
		elections: tallyOf(m.elections), caughtUp: tallyOf(m.caughtUp), leaderChanges: tallyOf(m.leaderChanges).counter,
		equivocations: tallyOf(m.equivocations).counter,
		unassisted:    tallyOf(m.cycles, "outcome", "unassisted"), assisted: tallyOf(m.cycles, "outcome", "assisted"),
		canOrder: levelOf(m.canOrder), groups: levelOf(m.groups), openCycles: levelOf(m.openCycles),
		heldBytes: levelOf(m.heldBytes), logBytes: levelOf(m.logBytes),
		silentNodes: levelOf(m.silentNodes), spareSuperleaves: levelOf(m.spareSuperleaves),
		cycleTime: m.cycleTime.With("channel", channelID), stock: m.stock,
	}
}

func (m *meter) step(n *node) {
	view, committer := n.view, n.committer
	catchingUp, _ := committer.CatchingUp()
	m.monitor.set(oneIf(n.term != nil))
	m.groupLeader.set(uint64(n.term.groupSeat().Leader))
	m.cycle.set(view.Durable.Cycle)
	m.activeGroups.set(uint64(len(view.Durable.Active(view.Durable.Cycle + 1))))
	m.catchingUp.set(oneIf(catchingUp))
	m.elections.set(n.log.Load().Status().Elections)
	m.unassisted.set(committer.Unassisted)
	m.assisted.set(committer.Assisted)
	m.caughtUp.set(committer.CaughtUpBlocks)
	m.canOrder.set(oneIf(n.health.failure == nil && n.health.trouble == ""))
	n.watch.timeCycles(view, func(took time.Duration) { m.cycleTime.Observe(took.Seconds()) })
	m.openCycles.set(uint64(len(n.watch.opened)))
	if view.Now >= n.watch.nextLook {
		n.watch.nextLook = view.Now + view.Beat
		n.watch.listen(view)
		m.survey(n)
	}
}

// survey sets what is too dear to work out at every step.
func (m *meter) survey(n *node) {
	view := n.view
	m.groups.set(uint64(len(view.Members.Groups)))
	m.heldBytes.set(uint64(view.Store.Bytes()))
	m.logBytes.setSigned(float64(n.log.Load().Status().LogBytes))
	if stock, known := m.stock[view.Config.ConsensusType()]; known {
		stock.clusterSize.With("channel", view.Channel).Set(float64(len(view.Nearest) + 1))
		stock.lastBlock.With("channel", view.Channel).Set(float64(view.Durable.Height - 1))
	}
	silent, spare := 0, 0
	if n.term != nil {
		silent, spare = len(view.SilentNodes()), -view.Group.Quorum()
		for _, superleaf := range view.Group.Superleaves {
			if !view.Absent(superleaf) {
				spare++
			}
		}
	}
	m.silentNodes.set(uint64(silent))
	m.spareSuperleaves.setSigned(float64(spare))
}

// endLife clears what only a running node can be or count.
func (m *meter) endLife() {
	for _, level := range []*level{&m.monitor, &m.groupLeader, &m.catchingUp, &m.canOrder, &m.openCycles, &m.silentNodes, &m.spareSuperleaves} {
		level.set(0)
	}
	for _, tally := range []*tally{&m.elections, &m.unassisted, &m.assisted, &m.caughtUp} {
		tally.set(0)
	}
}

func oneIf(condition bool) uint64 {
	if condition {
		return 1
	}
	return 0
}
