// Package benchmark holds the command that measures an ordering service.
package benchmark

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/rcanopus/rcanopus/internal/bench"
	"github.com/rcanopus/rcanopus/internal/ordererconn"
)

const streamsPerOrderer = 4

type flags struct {
	ordererconn.Options
	load                     bench.Load
	network, channel, others string
	patience                 time.Duration
	json                     bool
}

// Command returns "rcanopus bench".
func Command() *cobra.Command {
	var f flags
	command := &cobra.Command{
		Use:   "bench",
		Short: "Measure the throughput and latency of any Fabric ordering service",
		Long: `Sign envelopes of random bytes, send them, and time the blocks of the first orderer.
The command fails if a transaction is lost or ordered twice, or if the orderers' ledgers differ.

The transactions stay in the channel's ledger for good, and have no endorsement. Use a channel made for the purpose.`,
		Example: `  rcanopus bench --network net
  rcanopus bench --network net --rate 50 --transactions 1000
  rcanopus bench --channel test --orderer leader:7050 --compare o2:7050,o3:7050 --tls-ca ca.pem --msp-id Org1MSP --msp msp`,
		Args: cobra.NoArgs,
		RunE: func(command *cobra.Command, _ []string) error { return f.run(command) },
	}
	set := command.Flags()
	f.AddFlags(set)
	set.Lookup("orderer").Usage = "the `HOST:PORT` of each orderer to send to, parted by commas (required)"
	set.StringVar(&f.network, "network", "", "the `folder` of a devnet or a Compose project, which fills in the required flags")
	set.StringVar(&f.channel, "channel", "", "the channel's `name` (required)")
	set.StringVar(&f.others, "compare", "", "the `HOST:PORT` of each further orderer whose ledger is to be compared")
	set.IntVar(&f.load.Transactions, "transactions", 20_000, "how many to send")
	set.IntVar(&f.load.Size, "size", bench.UsualBytes, "the `bytes` of each envelope")
	set.Float64Var(&f.load.Rate, "rate", 0, "transactions per second, arriving at random (default: as fast as they are taken)")
	set.IntVar(&f.load.Streams, "streams", 0, fmt.Sprintf("Broadcast streams in all (default %d for each --orderer)", streamsPerOrderer))
	set.DurationVar(&f.patience, "patience", time.Minute, "how long to wait without progress before transactions count as lost")
	set.BoolVar(&f.json, "json", false, "print the result as JSON")
	return command
}

func (f *flags) run(command *cobra.Command) error {
	if f.network != "" {
		if err := f.fillFromNetwork(); err != nil {
			return err
		}
	}
	receivers, others := addresses(f.Address), addresses(f.others)
	if !command.Flags().Changed("streams") {
		f.load.Streams = streamsPerOrderer * len(receivers)
	}
	switch {
	case len(receivers) == 0 || f.channel == "":
		return errors.New("no service is named; give --orderer and --channel, or a devnet's --network")
	case f.patience <= 0:
		return fmt.Errorf("cannot wait for %v; give a --patience such as 1m", f.patience)
	}
	if err := f.load.Check(); err != nil {
		return err
	}
	var conns []*ordererconn.Conn
	for _, f.Address = range slices.Concat(receivers, others) {
		conn, err := f.Dial()
		if err != nil {
			return err
		}
		defer conn.Close()
		conns = append(conns, conn)
	}
	log := command.ErrOrStderr()
	fmt.Fprintf(log, "Signing %d envelopes of %d bytes\n", f.load.Transactions, f.load.Size)
	workload, err := bench.Prepare(command.Context(), conns[0].Signer, f.channel, f.load)
	if err != nil {
		return err
	}
	result, err := workload.Run(command.Context(), bench.Service{
		Receivers: conns[:len(receivers)], Others: conns[len(receivers):], Patience: f.patience,
		OnProgress: func(p bench.Progress) {
			fmt.Fprintf(log, "%4.0f s: %d sent, %d acknowledged, %d in blocks (%d%%)\n",
				p.Elapsed.Seconds(), p.Sent, p.Acknowledged, p.Committed, 100*p.Committed/f.load.Transactions)
		},
	})
	if err != nil {
		return err
	}
	return f.print(command.OutOrStdout(), result, len(conns))
}

func addresses(list string) []string { return strings.Fields(strings.ReplaceAll(list, ",", " ")) }

type percentiles struct {
	P50 float64 `json:"p50"`
	P90 float64 `json:"p90"`
	P99 float64 `json:"p99"`
	Max float64 `json:"max"`
}

type summary struct {
	Version      int         `json:"version"`
	Transactions int         `json:"transactions"`
	Blocks       int         `json:"blocks"`
	Seconds      float64     `json:"seconds"`
	Throughput   float64     `json:"tx_per_second"`
	ByteRate     float64     `json:"bytes_per_second"`
	Latency      percentiles `json:"latency_ms"`
	Refusals     int         `json:"refusals"`
	Ledgers      int         `json:"ledgers_compared"`
}

func (f *flags) print(out io.Writer, result *bench.Result, ledgers int) error {
	ms := func(percentile int) float64 { return result.Latency(percentile).Seconds() * 1000 }
	s := summary{
		Version: 1, Transactions: result.Transactions, Blocks: result.Blocks, Seconds: result.Elapsed.Seconds(),
		Throughput: result.Throughput(), ByteRate: result.ByteRate(), Latency: percentiles{ms(50), ms(90), ms(99), ms(100)},
		Refusals: result.Refusals, Ledgers: ledgers,
	}
	if f.json {
		return json.NewEncoder(out).Encode(s)
	}
	forks := fmt.Sprintf("%d ledgers agree", ledgers)
	if ledgers == 1 {
		forks = "name more orderers with --compare to look for forks"
	}
	_, err := fmt.Fprintf(out, `Ordered     %d transactions in %d blocks, in %.2f s
Throughput  %.0f tx/s, %.2f MB/s
Latency     median %.1f ms, 90%% %.1f ms, 99%% %.1f ms, most %.1f ms
Refusals    %d answers SERVICE_UNAVAILABLE
Checked     none lost, none twice; %s
`, s.Transactions, s.Blocks, s.Seconds, s.Throughput, s.ByteRate/1e6, s.Latency.P50, s.Latency.P90, s.Latency.P99, s.Latency.Max, s.Refusals, forks)
	return err
}
