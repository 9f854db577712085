package devnet

import (
	"bytes"
	"context"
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

// WaitHealthy returns once the node's /healthz says that it can order on every
// channel that it has. It fails at once if the node ends.
func (n *Node) WaitHealthy(ctx context.Context) error {
	client := &http.Client{Transport: &http.Transport{}}
	defer client.CloseIdleConnections()
	return n.poll(ctx, func() error {
		reply, err := ask(ctx, client, http.MethodGet, "http://"+n.Operations+"/healthz", "", nil)
		if err == nil && reply.status != http.StatusOK {
			err = fmt.Errorf("/healthz answers %v", reply)
		}
		return err
	})
}

// Join gives a running node a file's config block, as osnadmin does, unless it has the channel.
func (n *Node) Join(ctx context.Context, blockPath string) error {
	manifest := n.network.Manifest
	tlsConfig, err := n.network.TLSConfig(manifest.OrdererAdmins[0])
	if err != nil {
		return err
	}
	client := &http.Client{Transport: &http.Transport{TLSClientConfig: tlsConfig}}
	defer client.CloseIdleConnections()
	channels := "https://" + n.Admin + channelsPath

	var reply answer
	err = n.poll(ctx, func() (err error) {
		reply, err = ask(ctx, client, http.MethodGet, channels+"/"+manifest.Channel, "", nil)
		return err
	})
	if err != nil || reply.status == http.StatusOK {
		return err
	}
	contentType, form, err := joinForm(blockPath)
	if err != nil {
		return fmt.Errorf("reading the block to join with: %w; %s", err, damagedRemedy)
	}
	if reply, err = ask(ctx, client, http.MethodPost, channels, contentType, form); err != nil {
		return fmt.Errorf("node %s did not answer the request to join: %w; see %q", n.Name, err, n.LogPath())
	}
	if reply.status != http.StatusCreated {
		return fmt.Errorf("node %s refused to join the channel: %v; check that %q is the RCanopus orderer and not Fabric's", n.Name, reply, n.network.orderer)
	}
	return nil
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

// poll repeats try until it succeeds, the node ends or ctx does.
func (n *Node) poll(ctx context.Context, try func() error) error {
	process := n.process.Load()
	if process == nil {
		return fmt.Errorf("node %s was never started; start it first", n.Name)
	}
	var last error
	for {
		err := try()
		if err == nil {
			return nil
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
