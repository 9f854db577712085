package ordererconn

import (
	"fmt"
	"net"
	"net/http"
	"strings"
	"time"
	"unicode"
)

// CheckHTTPAddress refuses all but HOST:PORT, which is safe to put in a URL.
func CheckHTTPAddress(address string) error {
	if _, port, err := net.SplitHostPort(address); err != nil || port == "" || strings.ContainsAny(address, "/@?# ") {
		return fmt.Errorf("%.100q is no address; write HOST:PORT, as in 127.0.0.1:8443, and give --tls-ca for TLS", address)
	}
	return nil
}

// HTTPClient returns a client that follows no redirect. It uses TLS if any option is set.
func (o Options) HTTPClient(timeout time.Duration) (client *http.Client, scheme string, err error) {
	scheme, transport := "http", &http.Transport{}
	if o != (Options{}) {
		scheme = "https"
		if transport.TLSClientConfig, err = o.TLSConfig(); err != nil {
			return nil, "", err
		}
	}
	return &http.Client{
		Transport: transport, Timeout: timeout,
		CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
	}, scheme, nil
}

// Plain keeps an orderer's words from moving the cursor, or breaking a line or a column.
func Plain(text string) string {
	return strings.Map(func(r rune) rune {
		if unicode.IsPrint(r) {
			return r
		}
		return unicode.ReplacementChar
	}, text)
}
