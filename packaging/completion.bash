# Completion for sladectl and sladed. Commands and options come from --help, so they are never out of date.

_slade_offer() {
  local word
  while read -r word; do
    # Bash completes only what follows the last ":" or "@".
    [[ $word == "$current"* ]] && COMPREPLY+=("${word#"$settled"}")
  done
  return 0
}

_slade_complete() {
  local line=${COMP_LINE:0:COMP_POINT} words=() commands=() pool=() operands=0 index current='' settled help
  read -ra words <<<"$line"
  if [[ $line != *' ' ]]; then
    current=${words[-1]}
    unset 'words[-1]'
  fi
  settled=${current%"$2"}
  COMPREPLY=()

  help=$("$1" --help 2>/dev/null)
  for ((index = 1; index < ${#words[@]}; index++)); do
    if [[ ${words[index]} == --pool ]]; then
      pool=(--pool "${words[++index]-}")
    elif [[ ${help#*Subcommands:} != "$help" && ${help#*Subcommands:} == *$'\n'"  ${words[index]} "* ]]; then
      commands+=("${words[index]}")
      help=$("$1" "${commands[@]}" --help 2>/dev/null)
    elif [[ ${words[index]} != -* ]]; then
      operands=$((operands + 1))
    fi
  done

  if [[ ${words[-1]} == --pool || ${words[-1]} == --config ]]; then
    return 0
  elif [[ $current == -* ]]; then
    _slade_offer < <(grep -oE -- '--[a-z][a-z-]+' <<<"$help" | sort -u)
  elif [[ ${words[-1]} == --set ]]; then
    compopt -o nospace 2>/dev/null
    _slade_offer < <(awk 'found && NF {print $1 "="} /^Settings:/ {found = 1}' <<<"$help")
  elif [[ $help == *Subcommands:* ]]; then
    _slade_offer < <(awk 'found && /^  [a-z]/ {print $1} /^Subcommands:/ {found = 1}' <<<"$help")
  elif ((operands == 0)); then
    case ${commands[*]} in
      'volume create' | 'volume list') ;;
      volume\ * | vhost\ * | attach | detach | export | replicate | send | receive)
        _slade_offer < <(timeout 2 "$1" "${pool[@]}" volume list 2>/dev/null | awk 'NR > 1 {print $1}')
        ;;
    esac
  fi
}

complete -o default -F _slade_complete sladectl sladed
