package participation

import (
	"errors"
	"fmt"
	"io"
	"net/http"
)

// upload returns the one file of a multipart request.
func (a *api) upload(w http.ResponseWriter, r *http.Request, name string) ([]byte, error) {
	r.Body = http.MaxBytesReader(w, r.Body, int64(a.maxBodyBytes))
	content, err := onlyPart(r, name)
	if tooLarge := new(http.MaxBytesError); errors.As(err, &tooLarge) {
		return nil, fmt.Errorf("the request has over %d bytes; raise ChannelParticipation.MaxRequestBodySize", a.maxBodyBytes)
	}
	if err != nil {
		return nil, fmt.Errorf("%w; send multipart/form-data with the one file %q", err, name)
	}
	return content, nil
}

func onlyPart(r *http.Request, name string) ([]byte, error) {
	form, err := r.MultipartReader()
	if err != nil {
		return nil, err
	}
	part, err := form.NextPart()
	if err != nil {
		return nil, fmt.Errorf("cannot read the form: %w", err)
	}
	if part.FormName() != name {
		return nil, fmt.Errorf("the form has the part %.80q", part.FormName())
	}
	content, err := io.ReadAll(part)
	if err != nil {
		return nil, fmt.Errorf("cannot read the form: %w", err)
	}
	if _, err := form.NextPart(); !errors.Is(err, io.EOF) {
		return nil, errors.Join(errors.New("the form goes on after its first part"), err)
	}
	return content, nil
}
