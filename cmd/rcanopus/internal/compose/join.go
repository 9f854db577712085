package compose

import (
	"context"
	"errors"
	"fmt"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/rcanopus/rcanopus/internal/devnet"
)

const (
	retryPause = 200 * time.Millisecond
	// attemptTimeout gives up on an address whose container has gone.
	attemptTimeout = 30 * time.Second
)

// join returns once every orderer can order and every peer has the channel.
func join(ctx context.Context, folder *devnet.Folder, peers []string) error {
	manifest := folder.Manifest
	admin, err := folder.TLSConfig(manifest.OrdererAdmins[0])
	if err != nil {
		return err
	}
	group, ctx := errgroup.WithContext(ctx)
	for _, orderer := range manifest.Orderers {
		orderer.Admin, orderer.Operations = inside(orderer.Name, adminPort), inside(orderer.Name, operationsPort)
		group.Go(func() error {
			return persist(ctx, orderer.Name, func(ctx context.Context) error {
				if err := orderer.TryJoin(ctx, admin, manifest.Channel, folder.Path(manifest.Genesis)); err != nil {
					return err
				}
				return orderer.CheckHealth(ctx)
			})
		})
	}
	for _, name := range peers {
		group.Go(func() error {
			proposal, err := joinProposal(folder)
			if err != nil {
				return err
			}
			return persist(ctx, name, func(ctx context.Context) error { return propose(ctx, inside(name, peerPort), admin, proposal) })
		})
	}
	return group.Wait()
}

// persist repeats attempt until it succeeds, it is refused, or ctx ends.
func persist(ctx context.Context, service string, attempt func(context.Context) error) error {
	var last error
	for {
		attemptCtx, cancel := context.WithTimeout(ctx, attemptTimeout)
		err := attempt(attemptCtx)
		cancel()
		if err == nil || errors.Is(err, devnet.ErrRefused) {
			return err
		}
		if last == nil || ctx.Err() == nil {
			last = err
		}
		select {
		case <-ctx.Done():
			return fmt.Errorf(`%s is not ready (%w): %w; see "docker compose logs %[1]s"`, service, context.Cause(ctx), last)
		case <-time.After(retryPause):
		}
	}
}
