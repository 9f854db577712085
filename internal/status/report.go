// Package status is what an orderer says at /status.json, and what the reports
// of several orderers add up to.
package status

import "time"

const (
	// Version is that of the format. Fields may be added within a version.
	Version = 1
	// Path is where the operations port serves a Report.
	Path = "/status.json"
)

// Health is the verdict on a channel, or on the worst of several.
type Health string

// The verdicts.
const (
	// Healthy orders, with no fault known.
	Healthy Health = "healthy"
	// Degraded orders, and has Problems.
	Degraded Health = "degraded"
	// Stalled means that none of the nodes that were asked can order.
	Stalled Health = "stalled"
)

// State is what is known of a node.
type State string

// The states. A node that is cut off from the witnesses looks Down.
const (
	Up      State = "up"
	Down    State = "down"
	Unknown State = "unknown"
	// Stuck runs, and says that it cannot order.
	Stuck State = "stuck"
	// Impaired takes transactions, and says that it does not do its whole part.
	Impaired State = "impaired"
)

// Report describes the channels of one orderer, or of several.
type Report struct {
	Version  int       `json:"version"`
	Time     time.Time `json:"time"`
	Health   Health    `json:"health"`
	Channels []Channel `json:"channels"`
	// Unanswered says, of each orderer that was asked in vain, why.
	Unanswered []string `json:"unanswered,omitempty"`
}

// Channel has no Groups if no witness runs its consenter.
type Channel struct {
	Name     string   `json:"name"`
	Health   Health   `json:"health"`
	Problems []string `json:"problems,omitempty"`
	Epoch    uint64   `json:"epoch"`
	Cycle    uint64   `json:"cycle"`
	Height   uint64   `json:"height"`
	// Margin counts groups. Convergence counts superleaves, and is nil if no Convergence Module runs.
	Margin      Margin    `json:"margin"`
	Convergence *Margin   `json:"convergence,omitempty"`
	Groups      []Group   `json:"groups,omitempty"`
	Pipeline    []Cycle   `json:"pipeline,omitempty"`
	Witnesses   []Witness `json:"witnesses"`
}

// Margin says how many more of a level's parts may fail.
type Margin struct {
	Total   int `json:"total"`
	Needed  int `json:"needed"`
	Working int `json:"working"`
	// Spare is negative if too few work.
	Spare int `json:"spare"`
	// Unsure says that nodes of unknown state were taken to work, so Spare may be less.
	Unsure bool `json:"unsure,omitempty"`
}

// Group is a Byzantine group. Its Margin and Byzantine count superleaves.
type Group struct {
	Name        string      `json:"name"`
	Excluded    bool        `json:"excluded"`
	Byzantine   int         `json:"byzantine"`
	Leader      string      `json:"leader,omitempty"`
	Margin      Margin      `json:"margin"`
	Superleaves []Superleaf `json:"superleaves"`
}

// Superleaf has a Margin of nodes.
type Superleaf struct {
	Name   string `json:"name"`
	MSPID  string `json:"msp_id"`
	Margin Margin `json:"margin"`
	Nodes  []Node `json:"nodes"`
}

// Node is one orderer of the topology.
type Node struct {
	ID      uint32 `json:"id"`
	Name    string `json:"name"`
	Address string `json:"address"`
	State   State  `json:"state"`
	// Heard is nil if no witness has had a heartbeat from it.
	Heard *Heartbeat `json:"heard,omitempty"`
	// Lag is how many blocks it is behind the longest ledger. It is nil without a current heartbeat.
	Lag *uint64 `json:"lag,omitempty"`
}

// Heartbeat is what a node last said of itself.
type Heartbeat struct {
	Height     uint64  `json:"height"`
	Cycle      uint64  `json:"cycle"`
	Monitor    bool    `json:"monitor"`
	SecondsAgo float64 `json:"seconds_ago"`
	Current    bool    `json:"current"`
}

// Cycle is a recent or open one; see chain.CycleProgress.
type Cycle struct {
	Number  uint64   `json:"number"`
	Stage   string   `json:"stage"`
	Missing []string `json:"missing,omitempty"`
}

// Witness is an orderer that was asked, in its own words.
type Witness struct {
	// Name is its name in the topology or, without one, the address at which it was asked.
	Name string `json:"name"`
	// Node is 0 while its consenter does not run.
	Node     uint32 `json:"node,omitempty"`
	Release  string `json:"release"`
	Follower bool   `json:"follower,omitempty"`
	Height   uint64 `json:"height"`
	// Genesis is the hash of its block 0, in hex. It is empty while the node onboards.
	Genesis string `json:"genesis,omitempty"`
	// Trouble is why it cannot order or follow. Without one, Impairment is what part it
	// leaves undone. Either is the reason that /healthz gives.
	Trouble    string `json:"trouble,omitempty"`
	Impairment string `json:"impairment,omitempty"`
	// Expiries has the first end of a certificate in each role, soonest first.
	Expiries []Expiry `json:"expiries"`
	// These only grow, until a restart. Rates and means come from two readings.
	Transactions uint64  `json:"transactions"`
	TimedCycles  uint64  `json:"timed_cycles"`
	CycleSeconds float64 `json:"cycle_seconds"`
}

// Expiry is the end of a certificate.
type Expiry struct {
	Role string    `json:"role"`
	End  time.Time `json:"end"`
	// Soon says that the orderer's warning threshold has been passed.
	Soon bool `json:"soon,omitempty"`
}

// Nodes lists the channel's nodes, group by group.
func (c *Channel) Nodes() (nodes []*Node) {
	for _, group := range c.Groups {
		for _, superleaf := range group.Superleaves {
			for i := range superleaf.Nodes {
				nodes = append(nodes, &superleaf.Nodes[i])
			}
		}
	}
	return nodes
}

// Witness returns a node's own words, or nil if it was not asked.
func (c *Channel) Witness(node *Node) *Witness {
	for i := range c.Witnesses {
		if c.Witnesses[i].Node == node.ID {
			return &c.Witnesses[i]
		}
	}
	return nil
}
