import logo from "./logo.svg";

export function Logo() {
  return <img className="logo" src={logo} alt="" />;
}
