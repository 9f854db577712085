package resume

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
)

const maxAnswerBytes = 64 << 10

// answer has an Error if the node waited for nothing.
type answer struct {
	Awaited string `json:"awaited"`
	Error   string `json:"error"`
}

func ask(ctx context.Context, client *http.Client, origin, channel string) (said answer, err error) {
	request, err := http.NewRequestWithContext(ctx, http.MethodPost, origin+"/rcanopus/v1/channels/"+channel+"/resume", nil)
	if err != nil {
		return said, err
	}
	response, err := client.Do(request)
	if err != nil {
		return said, fmt.Errorf("%w; check that it runs, its Admin.ListenAddress, and the --tls flags against its Admin.TLS", err)
	}
	defer response.Body.Close()
	err = json.NewDecoder(io.LimitReader(response.Body, maxAnswerBytes)).Decode(&said)
	switch code := response.StatusCode; {
	case err == nil && (code == http.StatusOK && said.Awaited != "" || code == http.StatusConflict && said.Error != ""):
		return said, nil
	case err == nil && said.Error != "":
		return said, fmt.Errorf("it refuses with HTTP %d: %q", code, said.Error)
	case code == http.StatusBadRequest && request.URL.Scheme == "http":
		return said, errors.New("it seems to use TLS; give --tls-ca, --tls-cert and --tls-key")
	default:
		return said, fmt.Errorf("it does not know this request (HTTP %d); give the Admin.ListenAddress of an RCanopus orderer of this release", code)
	}
}
