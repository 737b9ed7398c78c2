apiVersion: v1alpha1
name: chat-message
dag: workflow.yaml
inputs:
  type: object
  additionalProperties: false
  required: [webhook, text]
  properties:
    webhook: {type: string, pattern: "^https?://", description: An incoming webhook that takes Slack's format.}
    text: {type: string, minLength: 1}
outputs:
  type: object
  required: [status]
  properties:
    status: {type: string, description: The HTTP status of the answer.}
