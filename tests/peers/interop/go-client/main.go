// Lists and calls tools with the official Go SDK, and prints what it saw as client.mjs does.
//
//	go-client URL HEADER VALUE PLAN
//
// PLAN is one server's entry in servers.json.
package main

import (
	"context"
	"encoding/json"
	"log"
	"net/http"
	"os"
	"time"

	"github.com/modelcontextprotocol/go-sdk/mcp"
)

type withHeader struct{ name, value string }

func (header withHeader) RoundTrip(request *http.Request) (*http.Response, error) {
	request = request.Clone(request.Context())
	request.Header.Set(header.name, header.value)
	return http.DefaultTransport.RoundTrip(request)
}

func must(err error) {
	if err != nil {
		log.Fatal(err)
	}
}

func main() {
	if len(os.Args) != 5 {
		log.Fatal("usage: go-client URL HEADER VALUE PLAN")
	}
	var plan struct{ Call, Refusal mcp.CallToolParams }
	must(json.Unmarshal([]byte(os.Args[4]), &plan))
	ctx, cancel := context.WithTimeout(context.Background(), 90*time.Second)
	defer cancel()

	transport := &mcp.StreamableClientTransport{
		Endpoint:   os.Args[1],
		HTTPClient: &http.Client{Transport: withHeader{os.Args[2], os.Args[3]}},
	}
	client := mcp.NewClient(&mcp.Implementation{Name: "toolgate-peer", Version: "1.0.0"}, nil)
	session, err := client.Connect(ctx, transport, nil)
	must(err)
	defer session.Close()

	names := []string{}
	for tool, err := range session.Tools(ctx, nil) {
		must(err)
		names = append(names, tool.Name)
	}
	call := func(params mcp.CallToolParams) map[string]any {
		result, err := session.CallTool(ctx, &params)
		if err != nil {
			return map[string]any{"error": map[string]any{"message": err.Error()}}
		}
		text := ""
		for _, part := range result.Content {
			if part, ok := part.(*mcp.TextContent); ok {
				text += part.Text
			}
		}
		return map[string]any{"is_error": result.IsError, "text": text}
	}
	seen := map[string]any{"tools": names}
	seen["call"] = call(plan.Call)
	seen["refusal"] = call(plan.Refusal)
	seen["after_refusal"] = call(plan.Call)
	must(json.NewEncoder(os.Stdout).Encode(seen))
}
