description: Posts a message to a chat, and tries again while the chat is busy
params:
  - {name: webhook, required: true}
  - {name: text, required: true}
type: chain
steps:
  - id: post
    action: http.request
    with:
      method: POST
      url: ${params.webhook}
      body: {text: "${context.run.root_name}: ${params.text}"}
      timeout: 20
      silent: true
    retry_policy: {limit: 3, interval_sec: 2, backoff: 2}
  - action: outputs.write
    with:
      values: {status: "${steps.post.outputs.status_code}"}
