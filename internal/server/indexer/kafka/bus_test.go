//go:build interop && linux

package kafka

import (
	"context"
	"crypto/rand"
	"crypto/x509"
	"errors"
	"log/slog"
	"os"
	"testing"
	"time"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/tufshard/tufshard/internal/state/config"
)

func brokerSetting(t *testing.T, name string) string {
	value := os.Getenv("TUFSHARD_TEST_KAFKA" + name)
	if value == "" {
		t.Fatal("no Kafka broker: run this through internal/dev/scripts/with-services.sh kafka")
	}
	return value
}

func TestInteropTLSAndSASL(t *testing.T) {
	t.Setenv("SSL_CERT_FILE", brokerSetting(t, "_CERT"))
	t.Setenv("TUFSHARD_KAFKA_USER", "tufshard")
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	topic, password := rand.Text(), brokerSetting(t, "_PASSWORD")
	connect := func(listener, mechanism, password string) *Bus {
		t.Setenv("TUFSHARD_KAFKA_PASSWORD", password)
		settings := config.Kafka{Brokers: []string{brokerSetting(t, listener)}, TLS: true, SASL: mechanism, UpdatesTopic: topic}
		bus, err := Connect(settings, rand.Text(), slog.New(slog.DiscardHandler))
		if err != nil {
			t.Fatal(err)
		}
		t.Cleanup(bus.Close)
		return bus
	}

	for mechanism, listener := range map[string]string{"": "_TLS", "plain": "_SASL", "scram-sha-256": "_SASL", "scram-sha-512": "_SASL"} {
		bus, name := connect(listener, mechanism, password), "by"+mechanism
		if err := bus.producer.ProduceSync(ctx, &kgo.Record{Topic: topic, Value: []byte(`{"type":"update","package":"` + name + `"}`)}).FirstErr(); err != nil {
			t.Fatalf("writing with TLS and %q: %v", mechanism, err)
		}
		reading, done := context.WithCancel(ctx)
		err := bus.Consume(reading, func(_ context.Context, wanted Wanted) error {
			if wanted.Packages[name] {
				done()
			}
			return nil
		})
		if done(); err != nil || ctx.Err() != nil {
			t.Fatalf("reading with TLS and %q: %v", mechanism, errors.Join(err, ctx.Err()))
		}
		if mechanism == "" {
			continue
		}
		if err := connect(listener, mechanism, "wrong").producer.Ping(ctx); !errors.Is(err, kerr.SaslAuthenticationFailed) {
			t.Errorf("%s with a wrong password: %v", mechanism, err)
		}
	}

	for listener, refused := range map[string]func(error) bool{
		"_IMPOSTOR": func(err error) bool { return errors.As(err, new(x509.UnknownAuthorityError)) },
		"":          func(err error) bool { return err != nil }, // plain text
	} {
		if err := connect(listener, "", "").producer.Ping(ctx); !refused(err) {
			t.Errorf("TLS to the listener %q: %v", listener, err)
		}
	}
}
