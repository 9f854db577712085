package topology

import (
	"errors"
	"fmt"
	"iter"
	"strconv"
	"strings"
	"time"
)

// maxPipelineDepth is the most cycles that a channel may keep open at once.
const maxPipelineDepth = 16

// setting is one field of a Tuning, as the channel config spells it.
type setting struct {
	key    string
	format func() string
	parse  func(text string) error
	check  func(groups int) error
}

func (t *Tuning) settings() []setting {
	return []setting{
		countSetting("pipeline-depth", &t.PipelineDepth, 1, maxPipelineDepth),
		durationSetting("batch-interval", &t.BatchInterval, 0, time.Minute),
		durationSetting("report-timeout", &t.ReportTimeout, 10*time.Millisecond, time.Hour),
		durationSetting("leader-timeout", &t.LeaderTimeout, 10*time.Millisecond, time.Hour),
		countSetting("pending-bytes", &t.PendingBytes, 1<<10, 1<<30),
		replicationSetting(&t.Replication),
		countSetting("exclude-after", &t.ExcludeAfter, 1, 1_000_000),
	}
}

// All yields each setting's key and value as the channel config spells them.
func (t Tuning) All() iter.Seq2[string, string] {
	return func(yield func(key, value string) bool) {
		for _, s := range t.settings() {
			if !yield(s.key, s.format()) {
				return
			}
		}
	}
}

// Set changes one setting, and checks it for a channel of so many groups.
func (t *Tuning) Set(key, value string, groups int) error {
	if err := t.set(key, value); err != nil {
		return &settingError{key, err}
	}
	for _, s := range t.settings() {
		if err := s.check(groups); err != nil && s.key == key {
			return &settingError{key, err}
		}
	}
	return nil
}

// settingError lets the decoder point at the line of the setting at fault.
type settingError struct {
	key string
	err error
}

func (e *settingError) Error() string { return fmt.Sprintf("tuning %s: %v", e.key, e.err) }
func (e *settingError) Unwrap() error { return e.err }

func (t Tuning) check(groups int) error {
	for _, s := range t.settings() {
		if err := s.check(groups); err != nil {
			return &settingError{s.key, err}
		}
	}
	return nil
}

func (t *Tuning) set(key, text string) error {
	var known []string
	for _, s := range t.settings() {
		if s.key == key {
			return s.parse(text)
		}
		known = append(known, s.key)
	}
	return fmt.Errorf("unknown tuning key %q; use one of %s", key, strings.Join(known, ", "))
}

func countSetting(key string, field *int, least, most int) setting {
	return setting{
		key:    key,
		format: func() string { return strconv.Itoa(*field) },
		parse: func(text string) error {
			number, err := strconv.ParseUint(text, 10, 31)
			if err != nil {
				return fmt.Errorf("%q is not allowed; write a whole number from %d to %d", text, least, most)
			}
			*field = int(number)
			return nil
		},
		check: func(int) error { return checkRange(*field, least, most) },
	}
}

func durationSetting(key string, field *time.Duration, least, most time.Duration) setting {
	return setting{
		key:    key,
		format: func() string { return strings.ReplaceAll(field.String(), "µ", "u") },
		parse: func(text string) (err error) {
			if *field, err = time.ParseDuration(text); err != nil {
				return fmt.Errorf("%q is not a duration; write a number and a unit, such as 20ms or 1.5s", text)
			}
			return nil
		},
		check: func(int) error { return checkRange(*field, least, most) },
	}
}

func checkRange[T int | time.Duration](value, least, most T) error {
	if value < least || value > most {
		return fmt.Errorf("%v is out of range; choose from %v to %v", value, least, most)
	}
	return nil
}

func replicationSetting(field *int) setting {
	return setting{
		key: "replication",
		format: func() string {
			switch *field {
			case 0:
				return "half"
			case ReplicationAll:
				return "all"
			}
			return strconv.Itoa(*field)
		},
		parse: func(text string) error {
			switch number, err := strconv.ParseUint(text, 10, 31); {
			case text == "half":
				*field = 0
			case text == "all":
				*field = ReplicationAll
			case err == nil && number > 0:
				*field = int(number)
			default:
				return errors.New("replication is not understood; write half, all or a number of groups")
			}
			return nil
		},
		check: func(groups int) error { return checkReplication(*field, groups) },
	}
}

// checkReplication stops at a majority: an assisted cycle may carry no more
// reports than that, and then no input could count.
func checkReplication(replication, groups int) error {
	half, majority := (groups+1)/2, groups/2+1
	switch {
	case replication == 0 || replication == ReplicationAll:
		return nil
	case replication < half:
		return fmt.Errorf("%d is below half of the %d groups; choose %d, half or all", replication, groups, half)
	case replication > majority:
		return fmt.Errorf("%d is above a majority of the %d groups; choose %d, half or all", replication, groups, majority)
	}
	return nil
}
