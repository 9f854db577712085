// Package report tells an operator what a channel's topology is, what an update
// changes, and which faults the result survives.
package report

import (
	"crypto/x509"
	"fmt"
	"io"
	"regexp"
	"slices"
	"strings"
	"text/tabwriter"
	"time"

	"github.com/rcanopus/rcanopus/chain/channelconfig"
	"github.com/rcanopus/rcanopus/consensus/topology"
	"github.com/rcanopus/rcanopus/internal/configtx"
)

var protocolNotes = map[topology.Protocol]string{
	topology.Protocol1: `Its orderers run protocol 1. "rcanopus config prepare --upgrade" moves it to protocol 2, which cannot be undone.`,
	topology.Protocol2: "Its orderers run protocol 2. It cannot go back to protocol 1, and a release without protocol 2 cannot run it.",
}

// Channel prints the members, settings and endpoints of a channel, and what it tolerates.
func Channel(out io.Writer, config *channelconfig.Config, now time.Time) error {
	members, err := topology.FromConfig(config)
	if err != nil {
		return err
	}
	state := ""
	if config.Maintenance() {
		state = ", in maintenance"
	}
	table := newTable(out)
	fmt.Fprintf(table, "Channel %s, config sequence %d, peer protocol %s%s\n", config.ChannelID(), config.Sequence(), config.ConsensusType(), state)
	fmt.Fprintf(table, "%s\n\n", protocolNotes[members.Protocol()])
	fmt.Fprintln(table, "SUPERLEAF\tMSP\tNODE\tID\tADDRESS\tCERTIFICATE EXPIRES")
	for _, node := range members.Nodes() {
		fmt.Fprintf(table, "%s\t%s\t%s\t%d\t%s\t%s\n",
			configtx.FullName(node.Superleaf), plain(node.Superleaf.MSPID), node.Name, node.ID, node.Address, expiry(node).Format(time.DateOnly))
	}
	fmt.Fprintln(table, "\nORGANISATION\tENDPOINTS")
	for _, org := range config.OrdererOrgs() {
		fmt.Fprintf(table, "%s\t%s\n", plain(org.MSPID), list(org.Endpoints))
	}
	fmt.Fprintln(table, "\nSETTING\tVALUE")
	for key, value := range members.Tuning.All() {
		fmt.Fprintf(table, "%s\t%s\n", key, value)
	}
	fmt.Fprintln(table, "\nIt tolerates:")
	printOutlook(table, config, members, now)
	return table.Flush()
}

// Update prints what going from one config to the next changes, and what the
// channel tolerates then. For a stock channel it names only the changed items.
func Update(out io.Writer, current, next *channelconfig.Config, now time.Time) error {
	before, err := membersOf(current)
	if err != nil {
		return err
	}
	after, err := membersOf(next)
	if err != nil {
		return err
	}
	changes := organisationChanges(current, next)
	if before != nil && after != nil {
		if err := topology.CheckProposal(before, after); err != nil {
			return err
		}
		changes = append(memberChanges(before, after), changes...)
	}
	table := newTable(out)
	fmt.Fprintf(table, "The update of channel %s, from config sequence %d, will:\n", current.ChannelID(), current.Sequence())
	for _, line := range append(changes, current.Differences(next)...) {
		fmt.Fprintf(table, "  %s\n", line)
	}
	if after != nil {
		if before != nil && before.Protocol() == after.Protocol() {
			fmt.Fprintf(table, "It keeps protocol %d.\n", after.Protocol())
		}
		fmt.Fprintln(table, "\nAfterwards it tolerates:")
		printOutlook(table, next, after, now)
	}
	if warning := topology.UpdateWarning(current, next); warning != "" {
		fmt.Fprintf(table, "Warning: %s.\n", warning)
	}
	return table.Flush()
}

// membersOf returns nil for a stock channel.
func membersOf(config *channelconfig.Config) (*topology.Topology, error) {
	if !config.HasOrdererCapability(channelconfig.RCanopusCapability) {
		return nil, nil
	}
	return topology.FromConfig(config)
}

func newTable(out io.Writer) *tabwriter.Writer { return tabwriter.NewWriter(out, 0, 0, 2, ' ', 0) }

func printOutlook(table io.Writer, config *channelconfig.Config, members *topology.Topology, now time.Time) {
	fmt.Fprintln(table, "  GROUP\tSUPERLEAVES\tBYZANTINE\tSUPERLEAVES DOWN\tANY NODES DOWN")
	for _, group := range members.Groups {
		size := len(group.Superleaves)
		fmt.Fprintf(table, "  %s\t%d\t%d\t%d\t%d\n", group.Name, size, group.Faults(), size-group.Quorum(), spareNodes(group))
	}
	groups, superleaves := len(members.Groups), len(members.Superleaves())
	switch spare := spareGroups(members); {
	case groups < 3:
		fmt.Fprintln(table, "  No group may be lost: that takes three groups or more.")
	case spare == 0:
		fmt.Fprintf(table, "  The largest group may not be lost: going on without a group takes %d of the %d superleaves.\n", topology.Quorum(superleaves), superleaves)
	default:
		fmt.Fprintf(table, "  Any %d of the %d groups may be lost, while %d of the %d superleaves run.\n", spare, groups, topology.Quorum(superleaves), superleaves)
	}
	for _, warning := range warnings(config, members, now) {
		fmt.Fprintf(table, "Warning: %s.\n", warning)
	}
}

// spareNodes is how many nodes a group can lose, whichever they are.
func spareNodes(group *topology.Group) int {
	var fatal []int
	for _, superleaf := range group.Superleaves {
		fatal = append(fatal, (len(superleaf.Nodes)+1)/2)
	}
	slices.Sort(fatal)
	spare := -1
	for _, nodes := range fatal[:len(fatal)-group.Quorum()+1] {
		spare += nodes
	}
	return spare
}

// spareGroups is how many groups a channel can lose, whichever they are (R5).
func spareGroups(members *topology.Topology) int {
	var sizes []int
	for _, group := range members.Groups {
		sizes = append(sizes, len(group.Superleaves))
	}
	slices.Sort(sizes)
	needed, held := 0, 0
	for ; needed <= len(sizes)/2 || held < topology.Quorum(len(members.Superleaves())); needed++ {
		held += sizes[needed]
	}
	return len(sizes) - needed
}

func expiry(node *topology.Node) time.Time {
	certificate, _ := x509.ParseCertificate(derOf(node.Certificate)) // A topology's certificates parse.
	return certificate.NotAfter.UTC()
}

var plainPattern = regexp.MustCompile(`^[!-~]{1,300}$`)

// plain quotes text from a config unless it is one harmless word.
func plain(text string) string {
	if plainPattern.MatchString(text) {
		return text
	}
	return fmt.Sprintf("%.300q", text)
}

func list(items []string) string {
	if len(items) == 0 {
		return "none"
	}
	var words []string
	for _, item := range items {
		words = append(words, plain(item))
	}
	return strings.Join(words, ", ")
}
