package overview

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/rcanopus/rcanopus/internal/devnet"
	"github.com/rcanopus/rcanopus/internal/ordererconn"
	"github.com/rcanopus/rcanopus/internal/status"
)

const (
	maxJSONBytes = 32 << 20
	mostAtOnce   = 64
	wrongPort    = "give the Operations.ListenAddress of an RCanopus orderer"
)

var errInterrupted = errors.New("interrupted before any orderer answered")

// targets says whom to ask, and how.
type targets struct {
	network, channel string
	timeout          time.Duration
	tls              ordererconn.Options
}

type asker struct {
	client          *http.Client
	scheme, channel string
	addresses       []string
}

func (t targets) newAsker(addresses []string) (*asker, error) {
	listed, err := t.listed()
	if err != nil {
		return nil, err
	}
	a := &asker{channel: t.channel}
	for _, address := range slices.Concat(addresses, listed) {
		if err := ordererconn.CheckHTTPAddress(address); err != nil {
			return nil, err
		}
		if !slices.Contains(a.addresses, address) {
			a.addresses = append(a.addresses, address)
		}
	}
	if len(a.addresses) == 0 {
		return nil, errors.New("no orderer is named; give the HOST:PORT of an operations port, or --network with a devnet's folder")
	}
	a.client, a.scheme, err = t.tls.HTTPClient(t.timeout)
	return a, err
}

func (t targets) listed() (addresses []string, err error) {
	if t.network == "" {
		return nil, nil
	}
	folder, err := devnet.ReadFolder(t.network)
	if err != nil {
		return nil, fmt.Errorf(`--network must be the --dir of a running "rcanopus devnet", or of "rcanopus compose": %w`, err)
	}
	for _, orderer := range folder.Manifest.Orderers {
		addresses = append(addresses, orderer.Operations)
	}
	return addresses, nil
}

// ask fails if it learns of no channel. The report then still says who did not answer.
func (a *asker) ask(ctx context.Context) (status.Report, error) {
	answers, failures := make([][]status.Channel, len(a.addresses)), make([]string, len(a.addresses))
	var asking errgroup.Group
	asking.SetLimit(mostAtOnce)
	for i, address := range a.addresses {
		asking.Go(func() (err error) {
			if answers[i], err = a.askOne(ctx, address); err != nil {
				failures[i] = ordererconn.Plain(fmt.Sprintf("%s: %v", address, err))
			}
			return nil
		})
	}
	_ = asking.Wait() // no task fails
	failures = slices.DeleteFunc(failures, func(failure string) bool { return failure == "" })
	channels := slices.DeleteFunc(slices.Concat(answers...), func(c status.Channel) bool { return a.channel != "" && c.Name != a.channel })
	report := status.Merge(time.Now(), channels, failures)
	if len(channels) > 0 {
		return report, nil
	}
	report.Health = status.Stalled
	switch {
	case len(failures) == len(a.addresses):
		return report, errors.New("no orderer gave its status:\n  " + strings.Join(failures, "\n  "))
	case a.channel != "":
		return report, fmt.Errorf("no orderer that answered has channel %.300q; leave --channel out to see which they have", a.channel)
	}
	return report, errors.New("the orderers that answered have joined no channel; join one with osnadmin channel join")
}

func (a *asker) askOne(ctx context.Context, address string) ([]status.Channel, error) {
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, a.scheme+"://"+address+status.Path, nil)
	if err != nil {
		return nil, err
	}
	response, err := a.client.Do(request)
	if err != nil {
		return nil, a.explain(err)
	}
	defer response.Body.Close()
	switch code := response.StatusCode; {
	case code == http.StatusUnauthorized:
		return nil, errors.New("it wants a client certificate; give --tls-cert and --tls-key, from a CA in its Operations.TLS.ClientRootCAs")
	case code == http.StatusBadRequest && a.scheme == "http":
		return nil, errors.New("it seems to use TLS; give --tls-ca, --tls-cert and --tls-key")
	case code != http.StatusOK:
		return nil, fmt.Errorf("it answers %s with HTTP %d; %s", status.Path, code, wrongPort)
	}
	var report status.Report
	err = json.NewDecoder(io.LimitReader(response.Body, maxJSONBytes)).Decode(&report)
	switch {
	case report.Version > status.Version:
		return nil, fmt.Errorf("its status has version %d, and this program reads %d; use the rcanopus of its release", report.Version, status.Version)
	case err != nil || report.Version != status.Version:
		return nil, fmt.Errorf("its answer is no whole status; %s", wrongPort)
	}
	for _, channel := range report.Channels {
		for i, witness := range channel.Witnesses {
			channel.Witnesses[i].Name = cmp.Or(witness.Name, address)
		}
	}
	return report.Channels, nil
}

func (a *asker) explain(err error) error {
	if wrapped, ok := errors.AsType[*url.Error](err); ok {
		if wrapped.Timeout() {
			return fmt.Errorf("no answer in %v; check that it runs and can be reached, or give a longer --timeout", a.client.Timeout)
		}
		err = wrapped.Err
	}
	if network, ok := errors.AsType[*net.OpError](err); ok && network.Op == "dial" {
		return fmt.Errorf("%w; check that it runs, and its Operations.ListenAddress", network.Err)
	}
	if a.scheme == "https" {
		return fmt.Errorf("%w; check the --tls flags against its Operations.TLS", err)
	}
	return fmt.Errorf("%w; %s", err, wrongPort)
}
