package overview

import (
	"fmt"
	"strings"
	"text/tabwriter"
	"time"

	"github.com/rcanopus/rcanopus/internal/ordererconn"
	"github.com/rcanopus/rcanopus/internal/status"
)

func render(report status.Report) string {
	var text strings.Builder
	for i := range report.Channels {
		if i > 0 {
			text.WriteString("\n")
		}
		renderChannel(&text, &report.Channels[i])
	}
	if len(report.Unanswered) > 0 {
		fmt.Fprintf(&text, "\nNo status from:\n  %s\n", strings.Join(report.Unanswered, "\n  "))
	}
	return text.String()
}

func renderChannel(text *strings.Builder, channel *status.Channel) {
	fmt.Fprintf(text, "Channel %s is %s: height %d", ordererconn.Plain(channel.Name), channel.Health, channel.Height)
	if len(channel.Groups) > 0 {
		fmt.Fprintf(text, ", cycle %d, epoch %d\n%s", channel.Cycle, channel.Epoch, margin(channel.Margin, "groups"))
	}
	if channel.Convergence != nil {
		fmt.Fprintf(text, "; %s", margin(*channel.Convergence, "superleaves"))
	}
	text.WriteString("\n")
	for _, problem := range channel.Problems {
		fmt.Fprintf(text, "! %s\n", ordererconn.Plain(problem))
	}

	var table strings.Builder
	columns := tabwriter.NewWriter(&table, 0, 0, 2, ' ', 0)
	row := func(cells ...string) {
		for i, cell := range cells {
			cells[i] = ordererconn.Plain(cell)
		}
		fmt.Fprintln(columns, strings.Join(cells, "\t"))
	}
	row("NAME", "STATE", "ROLE", "HEIGHT", "LAG", "CYCLE", "FIRST EXPIRY", "MARGIN")
	for _, group := range channel.Groups {
		state := level(group.Margin)
		if group.Excluded {
			state = "excluded"
		}
		row(group.Name, state, "", "", "", "", "", fmt.Sprintf("%s; tolerates %d Byzantine", margin(group.Margin, "superleaves"), group.Byzantine))
		for s, superleaf := range group.Superleaves {
			branch, trunk := twigs(s, len(group.Superleaves))
			role := ""
			if superleaf.Name == group.Leader {
				role = "leader"
			}
			row(branch+superleaf.Name, level(superleaf.Margin), role, "", "", "", "", margin(superleaf.Margin, "nodes"))
			for n, node := range superleaf.Nodes {
				branch, _ = twigs(n, len(superleaf.Nodes))
				role, height, lag, cycle := figures(node)
				row(trunk+branch+node.Name, string(node.State), role, height, lag, cycle, firstExpiry(channel.Witness(&node)), "")
			}
		}
	}
	for _, witness := range channel.Witnesses {
		if witness.Node != 0 {
			continue
		}
		state, role := status.Up, ""
		if witness.Trouble != "" {
			state = status.Stuck
		}
		if witness.Follower {
			role = "follower"
		}
		row(witness.Name, string(state), role, fmt.Sprint(witness.Height), fmt.Sprint(channel.Height-witness.Height), "", firstExpiry(&witness), "")
	}
	_ = columns.Flush() // a strings.Builder cannot fail
	text.WriteString("\n")
	for line := range strings.Lines(table.String()) {
		text.WriteString(strings.TrimRight(line, " \n") + "\n")
	}
}

// twigs returns what is drawn before one of several children, and before its own children.
func twigs(index, count int) (branch, trunk string) {
	if index == count-1 {
		return "└ ", "  "
	}
	return "├ ", "│ "
}

func level(m status.Margin) string {
	if m.Spare < 0 {
		return "no quorum"
	}
	return ""
}

func margin(m status.Margin, parts string) string {
	count := fmt.Sprintf("%d of %d %s", m.Working, m.Total, parts)
	switch {
	case m.Spare < 0:
		return fmt.Sprintf("%s, needs %d", count, m.Needed)
	case m.Spare == 0:
		return count + ", none to spare"
	case m.Unsure:
		return fmt.Sprintf("%s, can lose at most %d", count, m.Spare)
	}
	return fmt.Sprintf("%s, can lose %d", count, m.Spare)
}

func figures(node status.Node) (role, height, lag, cycle string) {
	heard := node.Heard
	if heard == nil {
		return "?", "?", "?", "?"
	}
	role, height, lag, cycle = "replica", fmt.Sprint(heard.Height), "?", fmt.Sprint(heard.Cycle)
	if node.State == status.Down {
		role = "?"
	} else if heard.Monitor {
		role = "monitor"
	}
	if node.Lag != nil {
		lag = fmt.Sprint(*node.Lag)
	} else {
		height += fmt.Sprintf(" (%.0f s ago)", heard.SecondsAgo)
	}
	return role, height, lag, cycle
}

// firstExpiry is known only of a node that was asked: it may have renewed the certificate that the config lists.
func firstExpiry(witness *status.Witness) string {
	if witness == nil || len(witness.Expiries) == 0 {
		return "?"
	}
	return witness.Expiries[0].End.Format(time.DateOnly) + " " + witness.Expiries[0].Role
}
