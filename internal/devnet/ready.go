package devnet

import (
	"bytes"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"mime/multipart"
	"net/http"
	"os"
	"time"
)

const (
	pollInterval   = 50 * time.Millisecond
	maxAnswerBytes = 4 << 10
	channelsPath   = "/participation/v1/channels"
)

// ErrRefused marks a failure to join that trying again would not mend.
var ErrRefused = errors.New("refused to join the channel")

// CheckHealth asks once whether the orderer can order on every channel that it has.
func (o Orderer) CheckHealth(ctx context.Context) error {
	client := &http.Client{Transport: &http.Transport{DisableKeepAlives: true}}
	reply, err := ask(ctx, client, http.MethodGet, "http://"+o.Operations+"/healthz", "", nil)
	if err == nil && reply.status != http.StatusOK {
		err = fmt.Errorf("/healthz answers %v", reply)
	}
	return err
}

// TryJoin gives the orderer a file's config block, as osnadmin does, unless it has the channel.
func (o Orderer) TryJoin(ctx context.Context, admin *tls.Config, channel, blockPath string) error {
	client := &http.Client{Transport: &http.Transport{TLSClientConfig: admin}}
	defer client.CloseIdleConnections()
	channels := "https://" + o.Admin + channelsPath
	reply, err := ask(ctx, client, http.MethodGet, channels+"/"+channel, "", nil)
	if err != nil || reply.status == http.StatusOK {
		return err
	}
	contentType, form, err := joinForm(blockPath)
	if err != nil {
		return fmt.Errorf("node %s %w without its block: %w; %s", o.Name, ErrRefused, err, damagedRemedy)
	}
	if reply, err = ask(ctx, client, http.MethodPost, channels, contentType, form); err != nil {
		return err
	}
	switch reply.status {
	case http.StatusCreated:
		return nil
	case http.StatusMethodNotAllowed, http.StatusConflict:
		return fmt.Errorf("another request has overtaken this one: %v", reply)
	}
	return fmt.Errorf("node %s %w: %v; check that it runs the RCanopus orderer and not Fabric's", o.Name, ErrRefused, reply)
}

// WaitHealthy returns once CheckHealth passes. It fails at once if the node ends.
func (n *Node) WaitHealthy(ctx context.Context) error {
	return n.poll(ctx, func() error { return n.CheckHealth(ctx) })
}

// Join repeats TryJoin until a running node has the channel.
func (n *Node) Join(ctx context.Context, blockPath string) error {
	manifest := n.network.Manifest
	admin, err := n.network.TLSConfig(manifest.OrdererAdmins[0])
	if err != nil {
		return err
	}
	return n.poll(ctx, func() error { return n.TryJoin(ctx, admin, manifest.Channel, blockPath) })
}

func joinForm(genesisPath string) (contentType string, body []byte, err error) {
	genesis, err := os.ReadFile(genesisPath)
	if err != nil {
		return "", nil, err
	}
	var buffer bytes.Buffer
	form := multipart.NewWriter(&buffer)
	part, err := form.CreateFormFile("config-block", genesisFile)
	if err != nil {
		return "", nil, err
	}
	_, err = part.Write(genesis)
	err = errors.Join(err, form.Close())
	return form.FormDataContentType(), buffer.Bytes(), err
}

// poll repeats try until it succeeds or is refused, the node ends or ctx does.
func (n *Node) poll(ctx context.Context, try func() error) error {
	process := n.process.Load()
	if process == nil {
		return fmt.Errorf("node %s was never started; start it first", n.Name)
	}
	var last error
	for {
		err := try()
		if err == nil || errors.Is(err, ErrRefused) {
			return err
		}
		if last == nil || ctx.Err() == nil {
			last = err
		}
		select {
		case <-process.Exited():
			return fmt.Errorf("node %s ended: %w", n.Name, process.Reason())
		case <-ctx.Done():
			return fmt.Errorf("node %s is not ready (%w): %w; see %q", n.Name, context.Cause(ctx), last, n.LogPath())
		case <-time.After(pollInterval):
		}
	}
}

type answer struct {
	status int
	body   []byte
}

func (a answer) String() string { return fmt.Sprintf("%d %q", a.status, bytes.TrimSpace(a.body)) }

func ask(ctx context.Context, client *http.Client, method, url, contentType string, body []byte) (answer, error) {
	request, err := http.NewRequestWithContext(ctx, method, url, bytes.NewReader(body))
	if err != nil {
		return answer{}, err
	}
	if contentType != "" {
		request.Header.Set("Content-Type", contentType)
	}
	response, err := client.Do(request)
	if err != nil {
		return answer{}, err
	}
	defer response.Body.Close()
	text, err := io.ReadAll(io.LimitReader(response.Body, maxAnswerBytes))
	return answer{response.StatusCode, text}, err
}
